"""The stated limits. Each lies above real use, and input beyond it is refused at once."""

MAX_FILE_BYTES = 1 << 30
MAX_CAMPAIGN_BYTES = 1 << 20
MAX_PARAMETERS = 200
MAX_PARTICLES = 1_000_000
MAX_BINS = 2_000
MAX_SAMPLES = 1_000_000
MAX_STEPS = 20_000_000
MIN_PARTICLES = 10
MAX_CHAINS = 1_000
MAX_MOVES = 10_000
