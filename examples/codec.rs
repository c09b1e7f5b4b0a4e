//! The codec alone: encode a stripe, rebuild a node from its helpers, and decode, all in memory.
//!
//! `cargo run --example codec [LAYOUT]`

use std::error::Error;

use lrrc::code::{Code, Codec, Kernel, Layout, RepairPlan};

const PACKET: usize = 4096;

fn main() -> Result<(), Box<dyn Error>> {
    let layout: Layout = std::env::args()
        .nth(1)
        .as_deref()
        .unwrap_or("mbr")
        .parse()?;
    let mut codec = Codec::new(Code::new(layout));
    let per_node = layout.node_packets();

    let data: Vec<u8> = (0..layout.file_packets() * PACKET)
        .map(|i| (i % 251) as u8)
        .collect();
    let mut disks = vec![vec![0; per_node * PACKET]; layout.n()];
    codec.encode(
        &data.chunks(PACKET).collect::<Vec<_>>(),
        &mut disks
            .iter_mut()
            .flat_map(|disk| disk.chunks_mut(PACKET))
            .collect::<Vec<_>>(),
    )?;
    println!(
        "{layout}: {} bytes stored as {} on each of {} nodes",
        data.len(),
        disks[0].len(),
        layout.n()
    );

    let lost = layout.node(1).ok_or("no first node")?;
    disks[lost.index()].fill(0);
    let plan = codec
        .code()
        .plan_repair(lost, &layout.nodes().collect::<Vec<_>>())?;

    // Under `mbr` the node gets a new matrix, so save the state before relying on its packets.
    codec.record(&plan)?;
    let saved_state = codec.code().to_bytes();

    // The plan travels as bytes. Each helper runs its own step and sends one packet.
    let message = plan.to_bytes();
    let mut received = Vec::new();
    for (index, send) in plan.sends().iter().enumerate() {
        let step = RepairPlan::from_bytes(&message)?.helper_step(index, Kernel::best());
        let held: Vec<_> = disks[send.node().index()].chunks(PACKET).collect();
        let mut packet = vec![0; PACKET];
        step.apply(&held, &mut [&mut packet])?;
        println!("node {} sends {} bytes", send.node(), packet.len());
        received.push(packet);
    }
    plan.newcomer_step(Kernel::best()).apply(
        &received.iter().map(Vec::as_slice).collect::<Vec<_>>(),
        &mut disks[lost.index()].chunks_mut(PACKET).collect::<Vec<_>>(),
    )?;

    // Another process, given the saved state, decodes from k nodes with the rebuilt one among them.
    let reader = Codec::new(Code::from_bytes(&saved_state)?);
    let mut packets = Vec::new();
    for node in layout.nodes().take(layout.k()) {
        for (column, packet) in disks[node.index()].chunks(PACKET).enumerate() {
            packets.push(reader.packet(node, column, packet)?);
        }
    }
    let mut decoded = vec![0; data.len()];
    reader.decode(
        &packets,
        &mut decoded.chunks_mut(PACKET).collect::<Vec<_>>(),
    )?;
    assert_eq!(decoded, data);
    println!(
        "node {lost} is rebuilt, and nodes 1 to {} decode",
        layout.k()
    );
    Ok(())
}
