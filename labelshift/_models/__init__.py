"""Working models of Y given X. Each gives the probabilities of outcome cells for given rows."""
