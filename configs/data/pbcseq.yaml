name: pbcseq
entry: start
time: stop
id: id
