"""From a formula and a frame to numbers: parse, evaluate, encode."""
