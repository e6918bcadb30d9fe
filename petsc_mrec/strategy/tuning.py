"""Every threshold of the decision, each with its reason. The unit of work is that of `engines.base.Cost`."""

# ---- When costs are weighed at all

# Up to this order a stored operator's graph takes a few milliseconds, which is what weighing it would take.
SMALL = 1_000
# The most products that one solve may cost a shell unasked: enough for an inverse with hubs and its trial, or for
# all the columns of a small operator after the checks and a short look.
MOST_PRODUCTS, BEYOND_COLUMNS = 320, 12
# No recovery of a shell takes fewer products than this, unless it starts from the last one.
LEAST_PRODUCTS, LEAST_PRODUCTS_AGAIN = 72, 10
# A run of this many iterations is a long one: it was no fixed sweep, and a small operator is factorised instead.
LONG_SOLVE = 100
# A host that has solved several times will probably go on: as often again and once more, up to this many.
MOST_AHEAD = 8
# A forecast is trusted within this factor. It is how far an engine may overrun what it can save, how much an estimated
# diagonal must promise, how much room a KSP's limit must leave, and how alike two operators must be to share one.
MARGIN = 2.0
# CG stalls late, so unless A is a graph, forecasts fall short as a rule. A factor, whose price is known, may cost this
# many times as much.
DOUBT = 1.5

# ---- The look at CG with the diagonal alone

# Before any step: few operators take fewer iterations than the first, and few dense ones fewer than the second.
PRIOR_ITERATIONS, PRIOR_DENSE_ITERATIONS = 15, 40
# A rate and its change take three steps to show. The most keep the look within a sixth of a shell's budget.
FEWEST_STEPS, MOST_STEPS = 3, 48
# The look ends when it has cost the first fraction of the solve that it forecasts. Early forecasts are erratic, so no
# route is bought until the look has cost the second fraction of its price.
LOOK_SHARE, CONFIRMING_SHARE = 0.1, 0.04
# A forecast at the present rate is raised by up to this power of the number of eigenvalues that are not yet resolved.
SLOWING_POWER = 1 / 6
# A graph is taken for a mesh if its numbering is smoother than this.
MESH_SMOOTHNESS = 0.01

# ---- What an iteration costs. Each solver has its own price.

# The operations on each row of CG, and of GMRES(30), by which an operator that is unsymmetric as given is solved.
CG_VECTORS, GMRES_VECTORS = 5, 30
# A shell is priced as a sparse matrix with as many entries as its rows reach, within these bounds.
# The upper one is about a sparse factorisation's solve, which is the cheapest way to get a full row.
SHELL_ROW = 8, 150
# Where the PC must be strong, an iteration of the outer method is taken to cost this many products.
OUTER_PRODUCTS = 20

# ---- Judging a graph

# What a fit is hoped to reach before it is made, unless it is to be exact; and what descent is.
HOPED_CONDITION, REFINED_CONDITION = 3.0, 5.0
# A fit with a condition number above this is called poor.
POOR = 60
# Lanczos on a patch: its steps and its tolerance.
PATCH_STEPS, PATCH_RTOL = 20, 0.05
# An exact graph with no negative entries gives way to Jacobi if that has a condition number below this.
MASS_CONDITION = 10
# A trial runs until one rival has gained three digits. It needs the fewest steps to show anything.
TRIAL_STEPS, FEWEST_TRIAL_STEPS = 60, 5
# CG's residual can stall in its first steps, so a shell's check is taken to have gained at least these digits.
CHECK_DIGITS = 0.3
# A graph must gain this many times Jacobi's digits in a trial, as an iteration with it costs more. A solve takes as
# many times the steps for each digit that a factor's check did.
LEAD = 1.3

# ---- Stock methods for an operator that can have no graph

# A trial ends once it has left this share of the residual. The look at GMRES on a shell takes so many steps.
GENERAL_GOAL, GENERAL_LOOK = 1e-4, 5
