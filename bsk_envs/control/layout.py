"""A flat array with named columns, since flight code carries one vector from step to step."""

from types import SimpleNamespace

from bsk_envs.arrays import Array, join


class Layout:
    """Names and widths, in order."""

    def __init__(self, **widths: int) -> None:
        self._widths = widths
        self.size = sum(widths.values())

    def split(self, flat: Array) -> SimpleNamespace:
        """The parts of `flat` as attributes."""
        parts, first = {}, 0
        for name, width in self._widths.items():
            parts[name], first = flat[:, first : first + width], first + width
        return SimpleNamespace(**parts)

    def pack(self, **parts: Array) -> Array:
        """The flat array of all the parts. Those of no width may be left out."""
        return join(*(parts[name] for name, width in self._widths.items() if width))
