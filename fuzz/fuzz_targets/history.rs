//! The fault simulator, with the fuzzer choosing the writes, faults and repairs.
#![no_main]

#[allow(dead_code)]
#[path = "../../tests/simulation/simulator/mod.rs"]
mod simulator;

use simulator::{History, dice::Dice};

libfuzzer_sys::fuzz_target!(|choices: &[u8]| {
    let history = History::draw(Dice::scripted(0, choices));
    if std::env::var_os("LRRC_SIM_TRACE").is_some() {
        println!("{history:?}");
        history.trace();
    } else {
        history.run();
    }
});
