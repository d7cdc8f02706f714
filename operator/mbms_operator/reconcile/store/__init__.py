"""Everything that a runner stores in the cluster or reads back from it: status, finalizers, Services and Events."""
