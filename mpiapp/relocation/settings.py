"""The [relocation] section of the config."""

from typing import Annotated

from pydantic import Field, PositiveFloat

from mpiapp.base.settings import OpenShare, Section


class RelocationSettings(Section):
    """The families of [lfe], placed relative to each other by the delays between their stacks."""

    neighbours: Annotated[int, Field(ge=1, le=200)] = 12
    """Each family is compared with this many: those whose arrival times are most like its own."""
    max_separation_km: PositiveFloat = 25
    """Families that [lfe] puts further apart than this are not compared."""
    false_link_share: OpenShare = 0.01
    """The share of the links that may join stacks which are alike by chance."""
