"""From a model to the form that code is generated from: names, slots, sparse loops and switches."""
