"""Re-exports `lsrd.config.settings`, until its importers have moved there."""

from lsrd.config.settings import Settings as Settings
from lsrd.config.settings import settings_type as settings_type
