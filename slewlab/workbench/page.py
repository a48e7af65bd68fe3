"""The workbench's one page, and its server."""

from nicegui import app, ui

from slewlab.workbench.editor import Editor
from slewlab.workbench.fit_panel import FitPanel
from slewlab.workbench.guard import SameOriginOnly
from slewlab.workbench.panels import ExportPanel, SimulatePanel, TrainPanel, VerifyPanel


def _page() -> None:
    with ui.header().classes("items-center py-0"):
        ui.label("slewlab").classes("text-xl font-bold w-[390px]")
        with ui.tabs() as tabs:
            names = ("Simulate", "Fit", "Train", "Verify", "Export")
            simulate, fit, train, verify, export = map(ui.tab, names)
    with ui.left_drawer(value=True, bordered=True).props("width=420 behavior=desktop"):
        editor = Editor()
    with ui.tab_panels(tabs, value=simulate, animated=False).classes("w-full"):
        with ui.tab_panel(simulate).classes("p-0 gap-1"):
            SimulatePanel(editor)
        with ui.tab_panel(fit).classes("p-0"):
            FitPanel(editor)
        with ui.tab_panel(train).classes("p-0"):
            TrainPanel(editor)
        with ui.tab_panel(verify).classes("p-0"):
            VerifyPanel(editor)
        with ui.tab_panel(export).classes("p-0"):
            ExportPanel()


def serve(host: str, port: int) -> None:
    """Serve until interrupted."""
    app.add_middleware(SameOriginOnly, port=port)
    app.on_startup(
        lambda: print(f"Open http://{host}:{port} in a browser. Ctrl-C stops.", flush=True)
    )
    ui.run(
        _page,
        host=host,
        port=port,
        title="slewlab",
        reload=False,
        show=False,
        show_welcome_message=False,
        reconnect_timeout=30,
    )
