"""How far the sensors and the feeder file are trusted."""

from typing import Any, Literal

from pydantic import Field, NonNegativeFloat, PositiveFloat, model_validator

from orchestrator.campaign.sections.base import Section

_ZERO_UNLESS_STATED = ("theta_bias_deg", "power_gain", "transformer_error")


class Uncertainty(Section):
    """Errors of the sensors and the feeder file: one standard deviation each, or 0 for none."""

    load_model: Literal["learned", "stated"] = "learned"
    """Stated wherever `load_prior` is given. Otherwise each figure is where learning starts."""
    u_noise_pu: NonNegativeFloat = 2e-4
    """Noise on each voltage magnitude reading."""
    theta_noise_deg: NonNegativeFloat = 0.01
    """Noise on each voltage angle reading."""
    theta_reference_deg: NonNegativeFloat = 0.0
    """Error that all angles of a slot share, as when their reference wanders; up to 180."""
    power_noise_kw: NonNegativeFloat = 0.2
    """Noise on each reading of p, and of q."""
    u_bias_pu: NonNegativeFloat = 1e-3
    """Constant voltage error of each device and phase."""
    theta_bias_deg: NonNegativeFloat = 0.05
    """Constant angle error of each device and phase."""
    power_gain: float = Field(default=0.003, ge=0, le=0.2)
    """Constant relative error of each device and phase, on p and q alike."""
    load_prior: NonNegativeFloat | None = 0.3
    """Spread of p and q around the feeder file's load, as a share of its kVA; null: no prior."""
    load_drift: NonNegativeFloat = 0.003
    """Change of each load from slot to slot, as a share of its kVA."""
    source_error_pu: NonNegativeFloat = 0.02
    """Source voltage against the feeder file's, constant over a cycle."""
    source_drift_pu: NonNegativeFloat = 2e-4
    """Change of the source voltage from slot to slot."""
    line_error: float = Field(default=0.1, ge=0, le=0.5)
    """Relative error of each line's resistance, and of its reactance."""
    transformer_error: float = Field(default=0.2, ge=0, le=0.5)
    """Relative error of each service transformer's resistance, and of its reactance."""
    load_exponent: float = Field(default=1.0, ge=-2, le=6)
    """The mean of k in p = p0 * u**k, and likewise for q."""
    load_exponent_sigma: NonNegativeFloat = 0.5
    """Spread of k from load to load."""

    @model_validator(mode="before")
    @classmethod
    def _stated_means_only_what_is_stated(cls, given: Any) -> Any:
        if not isinstance(given, dict):
            return given
        given = {"load_model": "stated" if "load_prior" in given else "learned"} | given
        stated = given["load_model"] == "stated"
        return dict.fromkeys(_ZERO_UNLESS_STATED if stated else (), 0.0) | given

    @property
    def stated(self) -> bool:
        """Whether loads are independent Gaussians around the feeder file's, and nothing adapts."""
        return self.load_model == "stated"


class Learning(Section):
    """What one cycle hands to the next: impedances, sensor errors and the loads' habits."""

    enabled: bool = True
    half_life_h: PositiveFloat = 720.0
    """The age at which a cycle's evidence counts half."""
    fault_search_s: NonNegativeFloat = 20.0
    """The processor time that a cycle may spend on trying out faults."""
