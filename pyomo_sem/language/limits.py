"""Limits on a model's size, far above real use, so that no text can exhaust time or memory."""

CHARACTERS = 500_000
# Of one name or number.
NAME_LENGTH = 1_000
STATEMENTS = 10_000
# Names, numbers and signs in one statement.
TOKENS = 20_000
# Brackets or operations inside each other. Pickle and deepcopy recurse a few frames a level.
DEPTH = 100
# Names, numbers and operations of all groups, with each use of a `:=` quantity written out.
SIZE = 1_000_000
# lavaan's terms, after `y1 + y2 ~ x1 + x2` is multiplied out.
TERMS = 20_000
# Their modifiers and variables, with a `c()` counting once for each group.
TERM_PARTS = 100_000
# Of one spline.
KNOTS = 20
# In all groups, after `uncorrelated:` and the like are expanded.
CONSTRAINTS = 50_000

# Of a fit. A larger model can still be printed, and a saved fit of one loaded.
# The largest comparisons, such as PISA's, have about a hundred countries.
GROUPS = 500
# Terms and equations times groups, known before the groups' models are built, which is slow.
TERMS_IN_GROUPS = 30_000
# Observed variables. The longest questionnaires have a few hundred items.
COLUMNS = 1_000
# In all groups. Their covariance matrix alone takes 0.8 GB at this size.
PARAMETERS = 10_000
# Loadings and regression terms of one group, fixed and equal ones included.
PATHS = 10_000
# From here on, a fit may take many minutes.
SLOW_PARAMETERS = 1_000
