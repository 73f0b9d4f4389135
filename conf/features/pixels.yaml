name: pixels
_target_: null
