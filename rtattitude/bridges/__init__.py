"""The bus and its logs, for the tools of other ecosystems. See docs/bridges.md."""
