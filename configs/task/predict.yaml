# @package _global_
task: predict
