"""The response model: how each series answers to its calendar and its known covariates.

Start at `fitting.fit`. The modules, in the order in which it uses them, are:

    signals     what the curve reads at one step: the calendar, and views of each covariate
    pools       each series' own units, and the pool of like series whose curve it shares
    teachers    a ridge regression and boosted trees, fitted to all of the history
    curve       a small network that imitates the teachers, and is cheap enough to serve
    model       the curve, matched to an origin's window and corrected by its recent errors
    effects     the curve along each covariate, for `foreband explain` and for extrapolation

docs/response.md describes the method.
"""
