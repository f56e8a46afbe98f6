"""The `Claim`: the shape constraints that a user asks of a model."""

from dataclasses import dataclass, replace

from keras_monokan.shapes.arguments import (
    CONVEXITY,
    MONOTONICITY,
    SLOPE_RANGE,
    Features,
    Shapes,
    parse_range,
    parse_shapes,
)
from keras_monokan.types import Convexity, Monotonicity, Outputs, Range, SlopeRange


@dataclass(frozen=True)
class Claim:
    """The shape arguments of a public function, as `certify` documents them.

    Each public entry makes one, and it is resolved once, where the model's inputs are known.
    """

    monotonicity: Monotonicity = None
    convexity: Convexity = None
    slope_range: SlopeRange = None
    output_range: Range = None
    outputs: Outputs = None

    @property
    def is_empty(self) -> bool:
        shapes = (self.monotonicity, self.convexity, self.slope_range, self.output_range)
        return all(shape is None for shape in shapes)

    def or_nothing(self) -> "Claim":
        """This claim, marked so that it may ask for nothing. An empty claim is an error."""
        return replace(self, monotonicity="none") if self.monotonicity is None else self

    def checked(self) -> "Claim":
        """A copy in plain types, checked as far as it can be without the inputs."""
        parse_range(self.output_range, "output_range")
        return replace(
            self,
            monotonicity=MONOTONICITY.to_config(self.monotonicity),
            convexity=CONVEXITY.to_config(self.convexity),
            slope_range=SLOPE_RANGE.to_config(self.slope_range),
        )

    def resolve(self, features: Features) -> Shapes:
        """The claim as arrays with one entry per feature."""
        return parse_shapes(
            features, self.monotonicity, self.convexity, self.slope_range, self.output_range
        )
