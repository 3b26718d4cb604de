"""The surrogate of a run that users get. The importance and the slices rest on it too.

`model` has `RunModel`, and `file` its stored forms. `inputs` turns points into features, after
`questions` has read them as users write them. `outputs` lays the outputs out as one table.
`training` picks the rows to which a Gaussian `process` of some of its columns is fitted.

Shapes: n evaluations, p query points, D variables with the uncertain inputs, f features.
"""
