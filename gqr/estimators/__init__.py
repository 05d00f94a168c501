"""The methods, each in its own file or folder, with its equations at the top.

Start with clp/, the shortest. md/ is minimum distance; chen and qq take quantiles across groups too; did/ is staggered
adoption; compliers/ is for people who choose whether to take part; population/ turns a fit into effects on everyone.
Each subclasses `fitting.estimator.Estimator`, but for population/, which starts from a finished fit, and balance/,
which makes a trial's balance table from fits of the mean.
"""
