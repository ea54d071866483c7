"""Commands that read a store."""

import json

from stochupd.cli.options import AsJson, Store


def summary(store: Store, as_json: AsJson = False) -> None:
    """Print the estimates, the evidence and any warnings."""
    from stochupd.commands.status import current_summary

    findings = current_summary(store)
    if as_json:
        print(json.dumps(findings, indent=2))
    else:
        from stochupd.cli.text import print_summary

        print_summary(findings)
