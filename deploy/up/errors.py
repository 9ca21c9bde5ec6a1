"""The failure that trying again does not mend."""

import os

REFUSED_STATUS = os.EX_CONFIG  # The systemd units name it in RestartPreventExitStatus.


class Refusal(Exception):
    """The operator must change something, and the message says what."""
