"""Square-root intensities: their transforms, their estimation from PDs, and affine default correlation."""

from jaxcredit.cir._affine import AdjustmentFit, AffineIntensity
from jaxcredit.cir._default_times import DefaultTimes
from jaxcredit.cir._fit import CIRFit, fit
from jaxcredit.cir._process import CIR
from jaxcredit.cir._simulate import simulate_pds

__all__ = ["CIR", "AdjustmentFit", "AffineIntensity", "CIRFit", "DefaultTimes", "fit", "simulate_pds"]
