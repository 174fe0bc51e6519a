"""Jobs whose losses are not peers: their user cares about one figure on held-out rows."""

from benchmarks.goals.jobs._aids import aids
from benchmarks.goals.jobs._autoencoders import vae, vqvae
from benchmarks.goals.jobs._convolutional import convolutional
from benchmarks.goals.jobs._distillation import distillation
from benchmarks.goals.jobs._energies import forces, potential
from benchmarks.goals.jobs._inverse import inverse
from benchmarks.goals.jobs._job import Job, Rows
from benchmarks.goals.jobs._mixture import mixture
from benchmarks.goals.jobs._penalty import penalty
from benchmarks.goals.jobs._ppo import ppo
from benchmarks.goals.jobs._pretrained import pretrained
from benchmarks.goals.jobs._recommender import recommender
from benchmarks.goals.jobs._semi_supervised import semi_supervised
from benchmarks.goals.jobs._sources import sources
from benchmarks.goals.jobs._unlearning import unlearning

__all__ = ["DESIGN", "JOBS", "SET_ASIDE", "Job", "Rows"]

_DESIGN = (
    *(sources, penalty, aids, vae, forces, unlearning),
    *(vqvae, ppo, convolutional, inverse, recommender),
)
_SET_ASIDE = potential, distillation, mixture, pretrained, semi_supervised

JOBS = {build.__name__: build for build in _DESIGN + _SET_ASIDE}
DESIGN = [build.__name__ for build in _DESIGN]
SET_ASIDE = [build.__name__ for build in _SET_ASIDE]
