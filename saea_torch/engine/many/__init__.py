"""Many runs of one method as one batch of tensors: `minimize_many`."""
