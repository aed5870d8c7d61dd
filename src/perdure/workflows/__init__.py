"""Python workflows: ordinary `async` code, made durable by a deterministic loop and replay."""
