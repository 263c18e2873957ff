"""An OpenMDAO driver. Needs the extra `openmdao`."""

from botorch_nlc._extras import extra

with extra("openmdao", "openmdao"):
    from botorch_nlc.interfaces.openmdao.driver import LocalOptimizerDriver

__all__ = ["LocalOptimizerDriver"]
