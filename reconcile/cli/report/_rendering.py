"""Fills the reports' templates. Users' text reaches a page only escaped, or as JSON."""

from importlib.resources import files

from reconcile._messages import counted
from reconcile.cli.report._tables import number

_MOST_NOTES = 100


def rendered(template: str, notes: list[str], **values: object) -> bytes:
    """Return the page of a template in this folder, with its style and the command's `notes`."""
    from jinja2 import Environment, FunctionLoader

    environment = Environment(
        loader=FunctionLoader(resource), autoescape=True, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters |= {"number": number, "counted": counted}
    page = environment.get_template(template).render(
        notes=notes[:_MOST_NOTES], style=resource("page.css"), **values
    )
    return page.encode()


def resource(name: str) -> str:
    """Return the text of a file in this folder."""
    return files(__package__).joinpath(name).read_text("utf-8")
