"""What every section of a campaign has in common."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """Immutable and finite, with unknown keys refused so that a typo cannot pass as a default."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )
