"""The largest problems that are accepted. Each is checked before its memory is allocated."""

MAX_CATEGORIES = 10_000
MAX_COLUMNS = 2_000  # of one formula
MAX_PARAMETERS = 12_000
MAX_SMALL_TRIAL_PARAMETERS = 3_000  # beyond which tests fall back on Wald's statistic
MAX_DESIGN_CELLS = 1_000_000_000  # distinct rows by columns
MAX_BLOCK = 2_000  # occasions by categories: a subject's block in GEE, a population's in WLS
MAX_BLOCK_CELLS = 200_000_000  # all the least-squares blocks together
MAX_GRADIENT_CELLS = 200_000_000  # means or state probabilities by the parameters
MAX_DRAWN_RATINGS = 100_000_000  # by one call of simulate
MAX_RANDOM_EFFECTS = 10  # of one subject, or one level of a random factor
MAX_RANDOM_FACTORS = 20
MAX_KINSHIP = 12_000  # lines of a kinship matrix
MAX_RELATED_LEVELS = 2_000_000  # rows of a pedigree, or places of an ar1 term
MAX_QUADRATURE_NODES = 200  # n_quad: nodes for each random effect
MAX_QUADRATURE_GRID = 40_000  # n_quad to the power of the number of random effects
MAX_QUADRATURE_CELLS = 10_000_000  # the grid by the ratings of the largest subject
MAX_DENSE_EFFECTS = 6_000  # of crossed factors, that are left to a dense Cholesky factor
MAX_DENSE_CELLS = 60_000_000  # of that factor, with the rows that border it
MAX_MODE_DERIVATIVES = 100_000_000  # all the effects of several factors by the parameters
MAX_SPARSE_PAIRS = 40_000_000  # products that the sparse part of the factorisation keeps track of
MAX_SUPERNODE_ENTRIES = 150_000_000  # the same, and the entries, where levels are related


def require(what: str, size: int, limit: int, remedy: str) -> None:
    if size > limit:
        raise ValueError(f"{what}: {size:,}, where the limit is {limit:,}. {remedy}")
