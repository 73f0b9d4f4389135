"""The thresholds of equation discovery. A cost is chi-squared plus a penalty for each term.

They were chosen on ODEBench with the noise seeds 0 and 1, on the Lorenz and Van der Pol systems,
and on the recordings of results/dynamics.md.
"""

from typing import NamedTuple


class NoiseModel(NamedTuple):
    order: int = 6  # Differences of this order remove the signal from raw readings.
    least_share: float = 1e-5  # Noise is taken to be at least this share of a variable's range.
    proportional_shares: tuple = (0.5, 0.9, 0.99, 0.999, 0.9999)  # This much may grow with it.
    proportional_gain: float = 8  # Growing noise must lower the deviance by this much.
    smooth_values: tuple = (25, 90)  # A smooth error counts as a number of readings in this range.


class Beam(NamedTuple):
    work: int = 100_000  # The beam's width times the entries of its matrix stays under this.
    least_width: int = 8
    most_width: int = 200
    most_depth: int = 10  # A set that is built from nothing has at most this many terms.
    exchange_width: int = 4  # This is the beam's width where a few terms are exchanged.
    patience: int = 8  # Forward selection stops after this many steps without a better set.
    most_dropped_singly: int = 40  # Backward elimination drops a tenth of a larger set at once.


class SearchBudget(NamedTuple):
    lengthening: int = 3  # Each stage's pieces are this many times as long as the last one's.
    carried_laws: int = 5  # This many laws go on to the next stage.
    most_rounds: int = 5  # A stage goes round the equations at most this often.
    most_proposals: int = 2  # A set of terms is fitted this often, in case of a local minimum.
    fitted_sets: int = 3  # This many sets of each family are fitted in a round.
    fit_margin: float = 6  # Fit a set whose expected cost exceeds the best by less than this.
    abandon_margin: float = 15  # Stop a fit that cannot come within this of the best cost.
    drop_margin: float = 30  # Drop a candidate whose cost exceeds the best by this much.
    readings_per_term: int = 4  # A law has at most one term for this many readings.


class Chaos(NamedTuple):
    least_growth: float = 20  # A piece is chaotic if it amplifies an error in its start this much.
    most_growth: float = 1e4  # No piece is made so long that it amplifies an error this much.
    most_pieces: int = 10  # A run of more chaotic pieces than this is never simulated whole.
    close_share: float = 0.01  # A close simulation misses under this share of the variance.
    lost_share: float = 0.4  # A simulation that misses this share of the variance is lost.


class Selection(NamedTuple):
    folds: int = 5
    tie_margin: float = 2  # Laws within this of the best cost are compared on held-out rows.
    most_ties: int = 4  # At most this many such laws are compared.
    rival_margin: float = 1  # A warning names a law within this of the chosen one's cost.
    # The rest applies to approximations: laws whose errors are larger than the noise.
    tolerated_share: float = 0.03  # A shorter law may miss this much more of the variance.
    most_pruned: int = 5  # This many of the shortest laws of each degree are compared.
    term_gain: float = 0.3  # Each term must lower the log of the held-out squares by this much.
    degree_gain: float = 0.7  # Each rise in degree must lower that logarithm by this much.


NOISE = NoiseModel()
BEAM = Beam()
SEARCH = SearchBudget()
CHAOS = Chaos()
SELECTION = Selection()
