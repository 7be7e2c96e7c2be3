# tests/helm/run names these files, and installs their programs.
collect_ignore = ["long"]
