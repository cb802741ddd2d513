"""Stage 2: detect outliers, weigh what may explain them, and mask faulty covariates.

A reading is either *trusted*, and learnt from, or held back as a *suspected outlier*. Consecutive
suspected outliers form a *run*, which stays open until it ends or is adopted as the new normal.
`features.update` applies these rules, and docs/dirty-data.md states them for users.
"""
