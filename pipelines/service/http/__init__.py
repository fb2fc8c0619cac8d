"""The service over HTTP, for programs. The pages for people are in `console`.

| Module | Job |
|---|---|
| `routes` | Readings in; orders, history and health out |
| `action_routes` | An operator's actions |
| `guard` | Who may ask what, how often and at what length |
| `replies` | The shapes of the answers |
"""
