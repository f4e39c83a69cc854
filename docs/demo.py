"""What `make demo` prints: the age of abalone whose rings nobody counted."""

from labelshift import datasets, labelshift

shells = datasets.load("abalone")
source, pool = shells.iloc[::2], shells.iloc[1::2]
# A catch in which older shells are likelier: the outcome shifts, and X given Y does not.
catch = pool.sample(1000, replace=True, weights=pool["rings"] ** 2, random_state=0)

formula = "rings ~ length + np.log(shell_weight) + np.log(shucked_weight)"
fit = labelshift(formula, source, catch.drop(columns="rings"))
print(fit.summary())
print("\nQuartiles, with 95% intervals")
print(fit.quantile([0.25, 0.5, 0.75]).tidy()[["term", "estimate", "conf_low", "conf_high"]])
print("\nOther estimators")
print(fit.compare().round(2))
quartiles = catch["rings"].quantile([0.25, 0.5, 0.75]).tolist()
print(f"\nThe withheld truth: mean {catch['rings'].mean():.2f}, quartiles {quartiles}")
