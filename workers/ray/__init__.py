"""The pool of Ray actors, and the cluster that they run on."""
