"""Every threshold of the decision, each with its reason. The unit of work is that of `engines.base.Cost`."""

# ---- When costs are weighed at all

# Up to this order a stored operator's graph takes a few milliseconds, which is what weighing it would take.
SMALL = 1_000
# The most products that one solve may cost a shell unasked: enough for an inverse with hubs and its trial, or for
# all the columns of a small operator after the checks and a short look.
MOST_PRODUCTS, BEYOND_COLUMNS = 320, 12
# No recovery of a shell takes fewer products than this, unless it starts from the last one.
LEAST_PRODUCTS, LEAST_PRODUCTS_AGAIN = 72, 10
# Forecasts are for a solve that gains this many digits, until the KSP has shown its own tolerance.
DIGITS = 8
# A solve that gave up after fewer iterations than this was meant as a fixed sweep, so it says nothing of the route.
FAILED_SOLVE = 100
# A host that has solved several times will probably go on. So the next solve counts as rent paid, and so do this
# fraction of those done, up to this many in all. That makes up for a shell's product being dearer than assumed.
MOMENTUM, MOST_AHEAD = 0.5, 8
# A route's iterations are the mean over this many of the latest solves.
REMEMBERED = 10
# What was measured of the last operator is kept if the smoothness and the graph's size are within these factors of it.
ALIKE, ALIKE_GRAPH = 2.0, 1.05
# The decision is gone through again whenever the solves since set-up have grown by this factor.
REVIEW = 1.1

# ---- The look at CG with the diagonal alone

# Before any step: few operators take fewer iterations than the first, and few dense ones fewer than the second.
PRIOR_ITERATIONS, PRIOR_DENSE_ITERATIONS = 15, 40
# A rate and its change take three steps to show. A shell gets more, as the next thing to learn of it takes as many
# products. The most keep the look within a sixth of a shell's budget.
FEWEST_STEPS, FEWEST_SHELL_STEPS, MOST_STEPS = 3, 6, 48
# The look ends when it has cost the first fraction of the solve that it forecasts. Early forecasts are erratic, so no
# route is bought until the look has cost the second fraction of its price.
LOOK_SHARE, CONFIRMING_SHARE = 0.1, 0.04
# On a mesh CG's rate halves whenever the steps double, until it sees the whole domain. A forecast at the present
# rate is raised by as much as the rate has just fallen, up to this factor, and up to this power of the number of
# eigenvalues that are not yet resolved.
MOST_SLOWING, SLOWING_POWER = 2.0, 1 / 6
# In exact arithmetic CG ends in n steps. Rounding can delay it many times over, but a few steps cannot show that.
MOST_ITERATIONS_A_ROW = 2

# ---- Prices. Each solver has its own.

# CG's own operations on each row, in an iteration.
VECTORS = 5
# An operator that is unsymmetric as given is usually solved by GMRES(30): its operations on each row, and the factor by
# which restarts delay it with the diagonal alone.
GMRES = 30, 2
# What the interpreter takes whatever the size: for an application of the PC, and for making and judging a graph. A
# shell is not charged the latter, as a small one that is badly scaled may never converge without its graph.
APPLICATION, RECOVERY = 8_000, 5_000_000
# A shell is priced as a sparse matrix with as many entries as its rows reach, within these bounds.
# The upper one is about a sparse factorisation's solve, which is the cheapest way to get a full row.
SHELL_ROW = 8, 150
# The most entries that a rank may copy for dense Cholesky.
MOST_COPIED = 5e8
# The entries that the smoother usually keeps a row.
SMOOTHER_ROW = 30
# The edges at a vertex of a graph that has not been made yet, where no sparse rows suggest a number.
GRAPH_ROW = 6

# ---- Iterations for `DIGITS` digits

# Jacobi takes at least this over √λ, where λ is the energy of a smooth vector. On grids it takes 6 to 13.
SMOOTH_ITERATIONS = 4.0
# A graph is taken for a mesh if its numbering is smoother than this.
MESH_SMOOTHNESS = 0.01
# White noise hardly shows a body's bending. In d dimensions Jacobi takes at least this times (d - 1)·n^(1/d).
BODY_ITERATIONS = 4.2
# Where no graph fits, the stock methods solve the patch to so many digits, in at most so many steps. The whole is taken
# for at least the third figure times as deep.
RIVAL_DIGITS, RIVAL_STEPS, LEAST_DEPTH = 4, 400, 2.0
# A small sparse operator is factorised if its trial forecasts more iterations than this.
HARD_ITERATIONS = 100
# What a graph is hoped to reach before it is made: a heuristic one, and one from descent.
HOPED_CONDITION, REFINED_CONDITION = 3.0, 5.0
# The same for a factor.
FACTORED_CONDITION = 2.0
# A diagonal that was estimated can be worse than none, so it must promise to save this factor.
ESTIMATED_DIAGONAL = 2.0
# A dense product with a block costs about this much a column, beside one with a vector.
DENSE_BLOCK = 0.15
# An engine may overrun what it can save by this factor before it is stopped, as stopping wastes what it has spent.
OVERRUN = 1.5
# An engine that was stopped for overspending is next expected to cost this many times what it had spent, and
# what it saw ahead. So the attempts that fail cost no more in all than the solves between them.
OVERSPENT = 2.0

# ---- Judging a graph

# A fit with a condition number above this is called poor.
POOR = 60
# A patch has this many rows, and at most this fraction of all.
PATCH, PATCH_SHARE = 800, 0.2
# Lanczos on a patch: its steps and its tolerance.
PATCH_STEPS, PATCH_RTOL = 20, 0.05
# With more of its diagonal in the ground than this, A is like a mass matrix and Jacobi may be as good as the graph.
MASS_LIKE = 0.2
# An exact graph with no negative entries gives way to Jacobi if that has a condition number below this.
MASS_CONDITION = 10
# A trial runs until one rival has cut the residual by the goal. It needs the fewest steps to show anything.
TRIAL_STEPS, FEWEST_TRIAL_STEPS, TRIAL_GOAL = 60, 5, 1e-3
# A shell's graph first runs alone, to this goal. The products that this may take are kept back for it.
CHECK_PRODUCTS, CHECK_GOAL = 14, 1e-2
# A factor runs alone for at most so many steps, until it has gained so many digits. A solve then takes the third
# figure times as many steps for each digit.
FACTOR_STEPS, FACTOR_DIGITS, FACTOR_SLOWING = 6, 1.0, 1.3
# If Jacobi's condition number is surely above this, a poor graph is kept without the hundred products of a trial.
HOPELESS_JACOBI = 2 * POOR
# CG's residual can stall in its first steps, so a run of that length is taken to have gained at least these digits.
CHECK_DIGITS = 0.3
# The graph must gain this many times Jacobi's digits in a trial, as an iteration with it costs more.
TRIAL_LEAD = 1.3

# ---- Where each engine applies

# The products that hashed or inverse probing usually takes, with a second round.
PROBING_PRODUCTS = 120
# White probes beside the landmarks: for stencils, narrow rows and wide ones; and to add if too few entries stood out.
WHITE_PROBES, MORE_PROBES = (48, 64, 96), 160
# Exact decoding may take about as many products as landmarks do; or, where A may be exactly a graph, the second figure.
DECODING_PRODUCTS, EXACT_PRODUCTS = 122, 240
# The least budget on which the homotopy is worth starting, and on which three more graphs can be put to trial.
HOMOTOPY_PRODUCTS, RETRIAL_PRODUCTS = 2_000, 100
# Strengths to try when the usual graph is poor: anisotropy wants a high one, jumping coefficients a low one.
OTHER_THETAS = 0.0, 0.6
# Up to this order a full matrix is cheap to keep whole, and a pseudoinverse can pass for a Laplacian.
TINY = 200
# Up to this order a full matrix may still be a few finite elements.
FEW_ELEMENTS = 1_000
# A sparse matrix is copied to dense storage if it holds this fraction of its entries: as an inverse, as a Laplacian.
FULL_INVERSE, FULL_LAPLACIAN = 0.1, 0.9
# The accuracy of a descent that the user asked for without one, and of a descent that is run to save time.
ASKED_EPS, QUICK_EPS = 0.05, 0.5

# ---- Detecting the structure

# The signs of this many rows decide, or of this many columns if each costs a product.
SAMPLED_ROWS, SAMPLED_COLUMNS = 48, 4
# A dense operator's signs are searched if its extreme correlations of the two signs are within this ratio.
MIXED_SIGNS = 0.1
# A shell may be an inverse up to signs if its columns' entries add up to this many diagonals, and if their signs agree
# to this degree.
INVERSE_MASS, AGREEMENT = 3.0, 0.8
# A dense operator has no graph if this share of the sampled rows are not those of an inverse M-matrix, unless the cubes
# of its correlations are more negative than the second share, or it has both signs and rows as peaked as the third.
OUTSIDE, LAPLACIAN_SKEW, LAPLACIAN_PEAK = 0.25, 0.3, 3.0
# A shell is like a smooth kernel if its columns fall by steps that grow by this factor. In a plane they grow by 4.
SMOOTH_STEPS = 2.0
# An entry above this fraction of its diagonal counts as large.
LARGE_ENTRY = 0.01
