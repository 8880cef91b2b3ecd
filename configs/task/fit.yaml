# @package _global_
task: fit
