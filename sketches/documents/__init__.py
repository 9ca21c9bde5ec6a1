"""How much text two documents share, from small samples of their shingles."""

from sketches.documents.fingerprints import Containment, Fingerprint, Resemblance
from sketches.documents.shingles import Shingler

__all__ = ["Containment", "Fingerprint", "Resemblance", "Shingler"]
