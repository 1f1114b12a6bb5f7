"""Tables and figures, for the commands and the reports of ``plan``, ``audit`` and ``bench``."""
