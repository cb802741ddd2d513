"""Stage 7 of the core, which derives a forecast's sum, peak and scenarios. Start at `paths`.

These depend on the joint distribution of the steps, which quantiles for single steps do not give. A
Gaussian copula (`copula`) joins the steps' distributions (`marginals`), so that whole paths can be
simulated for `totals` and `scenarios`. A few forecasts wait for their readings (`pending`), and
then update the copula and the calibration (`scoring`).

A *total* is the sum or the peak of a forecast's steps. In shapes, `length` is the most steps that a
forecast can have, and `steps` is the number that one forecast does have.
"""
