"""The estimators. Each meets the interface in `_core/estimator.py`.

    default            The paper's estimator, with rho fitted under a prior. It always runs.
    paper              The paper's algorithms as they stand, with the equation in `landweber`.
    baselines          Regression imputation, and weighting by a guess.
    drift              A blend of the default and imputation. `sites` adds to its prior.
    pilot              Prediction-powered inference. `pilot_with_drift` combines it with drift.
    within             One level of the conditioning variables, from the whole fit.
    pooling            Partial pooling of groups. Its model is in `hierarchy`, and its use of a
                       pilot in `few_labels`.

`_core/__init__.py` defines the terms that they share.
"""
