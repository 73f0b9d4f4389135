# A subclass of Basis or Kernel. Add its arguments as +basis.NAME=VALUE.
_target_: ???
