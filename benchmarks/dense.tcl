# Sends one stream in ns-2's dense mode, and prints how many datagrams its members got.
# The argument is a file that sets the variables, which benchmarks/sim.py writes. The sender and the
# members sit on their routers, as is usual in ns-2, so it has no hosts to simulate.

source [lindex $argv 0]

set ns [new Simulator -multicast on]
foreach name $routers {
    set node($name) [$ns node]
}
foreach {a b} $links {
    $ns duplex-link $node($a) $node($b) 100Gb 1ms DropTail
}
# lsrd refreshes its Prunes, and so floods only once.
DM set PruneTimeout [expr {2 * $duration}]
$ns mrtproto DM {}
set group [Node allocaddr]

set udp [new Agent/UDP]
$ns attach-agent $node($sender) $udp
$udp set dst_addr_ $group
$udp set dst_port_ 0
$udp set ttl_ 255
set stream [new Application/Traffic/CBR]
$stream attach-agent $udp
$stream set packetSize_ $size
$stream set interval_ [expr {1.0 / $rate}]
$stream set maxpkts_ $count
$ns at $start "$stream start"

foreach name $members {
    set sink($name) [new Agent/LossMonitor]
    $ns attach-agent $node($name) $sink($name)
    $ns at 0 "$node($name) join-group $sink($name) $group"
}

proc finish {} {
    global sink
    set delivered 0
    foreach name [array names sink] {
        incr delivered [$sink($name) set npkts_]
    }
    puts "{\"delivered\": $delivered}"
    exit 0
}
$ns at $duration finish
$ns run
