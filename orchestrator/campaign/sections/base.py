"""What every section of a campaign has in common."""

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A part of a campaign: immutable and finite. Unknown keys are refused, as they are typos."""

    model_config = ConfigDict(
        frozen=True, extra="forbid", allow_inf_nan=False, use_attribute_docstrings=True
    )
