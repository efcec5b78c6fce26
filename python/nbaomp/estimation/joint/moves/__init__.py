"""The moves of the search, in the order in which it tries them. Each proposes fits, and none accepts one."""

import math

from .. import constants as k
from ..search import Move
from .growth import add_doubtful_path, add_many_paths, add_paths, add_rough_path, drop_paths
from .reinsertion import move_path, move_to_lobe, place_source, reinsert_all, reinsert_group
from .shaping import add_window, reinsert_shaded, spread_path
from .switching import add_clusters, add_part, drop_part, reinsert_part, weigh_subcarriers

MOVES = (
    Move(weigh_subcarriers, always=True),
    Move(move_to_lobe, k.RESERVE, always=True),
    Move(add_paths, always=True),
    Move(add_part, k.RESERVE),
    Move(drop_part),
    Move(add_rough_path),
    Move(add_window),
    Move(add_many_paths),
    Move(add_clusters),
    Move(spread_path),
    Move(reinsert_shaded),
    Move(reinsert_group),
    Move(reinsert_part, k.RESERVE),
    Move(add_doubtful_path),
    Move(reinsert_all),
    Move(move_path, k.RESERVE, always=True),
    Move(place_source, math.inf),
    Move(drop_paths, math.inf),
)
