"""Square-root intensities: their transforms, their estimation from PDs, and affine default correlation."""

from jaxcredit.cir._affine import AdjustmentFit, AffineIntensity
from jaxcredit.cir._default_times import DefaultTimes
from jaxcredit.cir._process import CIR

__all__ = ["CIR", "AdjustmentFit", "AffineIntensity", "DefaultTimes"]
