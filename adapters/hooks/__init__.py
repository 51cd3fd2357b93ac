"""`onceward hooks`: makes the comments, issues and messages of coding agents go out once.

The command and its TOML file are the interface. Nothing in this package is meant to be imported.

A hook runs twice for every command of the agent, so it loads no more than the event needs:

| stage | modules | reached by |
|---|---|---|
| the gate | `start`, `gate`, `rules`, `state`, `quick_json` | every event |
| reading | `events`, `effects`, `transcripts` and what they import | what may be an effect |
| the record | `governing`, `config`, and the rest of onceward | what is one |
"""
