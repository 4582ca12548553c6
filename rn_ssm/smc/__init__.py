"""The plugin for the `particles` library. Nothing else imports it."""
