"""One thin module per command. Heavy libraries load only once a command runs."""
