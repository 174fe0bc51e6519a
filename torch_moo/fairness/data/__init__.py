"""From columns to training, validation and test samples: one pipeline for every caller."""

from torch_moo.fairness.data._classes import favourable_class as favourable_class
from torch_moo.fairness.data._classes import positive_class as positive_class
from torch_moo.fairness.data._encoding import WIDEST_DENSE as WIDEST_DENSE
from torch_moo.fairness.data._encoding import Categories as Categories
from torch_moo.fairness.data._encoding import Coding as Coding
from torch_moo.fairness.data._encoding import Column as Column
from torch_moo.fairness.data._encoding import OneHot as OneHot
from torch_moo.fairness.data._encoding import Scaled as Scaled
from torch_moo.fairness.data._encoding import encode as encode
from torch_moo.fairness.data._encoding import fit_coding as fit_coding
from torch_moo.fairness.data._frames import Features as Features
from torch_moo.fairness.data._frames import as_table as as_table
from torch_moo.fairness.data._frames import has_names as has_names
from torch_moo.fairness.data._frames import holds_numbers as holds_numbers
from torch_moo.fairness.data._notice import Notice as Notice
from torch_moo.fairness.data._notice import Wording as Wording
from torch_moo.fairness.data._notice import amount_text as amount_text
from torch_moo.fairness.data._notice import warn as warn
from torch_moo.fairness.data._novelty import Novelty as Novelty
from torch_moo.fairness.data._overlap import copied_share as copied_share
from torch_moo.fairness.data._pipeline import Pipeline as Pipeline
from torch_moo.fairness.data._sample import Sample as Sample
from torch_moo.fairness.data._sample import check_classes as check_classes
from torch_moo.fairness.data._sample import check_groups as check_groups
