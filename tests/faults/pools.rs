//! The life of a pool, with each step killed at many moments.

use std::fs;

use crate::common::{Site, bytes, image, restore};
use crate::killer::Killer;

/// A store that holds the directory `data`, and can do without any two nodes.
struct Life {
    site: Site,
    /// The nodes that are there before and after every step.
    lasting: &'static [usize],
}

impl Life {
    fn begin(layout: &str, nodes: usize, lasting: &'static [usize]) -> Self {
        let site = Site::new(layout);
        let nodes = String::from_iter((1..=nodes).map(|n| format!(" --node vault/node-{n}")));
        let line = format!("init vault --layout {layout}{nodes}");
        let mut killer = Killer::new(&site, &line);
        while killer.wants_more() {
            fs::remove_dir_all(site.path("vault")).unwrap();
            killer.kill();
            if !site.path("vault/lrrc.toml").exists() {
                site.run(&line, 0);
            }
            site.run("repair vault --quick", 0);
            site.run("verify vault", 0);
        }
        let life = Self { site, lasting };
        fs::create_dir(life.site.path("data")).unwrap();
        for index in 0..6 {
            life.put(&format!("small-{index}"), index * 5000);
            life.put(&format!("large-{index}"), 300_000 + index);
        }
        life
    }

    fn put(&self, name: &str, size: usize) {
        fs::write(self.site.path("data").join(name), bytes(size as u64, size)).unwrap();
        let line = format!("encode vault data/{name} --name data/{name}");
        self.site.run(&line, 0);
    }

    #[track_caller]
    fn assert_reads(&self, options: &str) {
        let site = &self.site;
        site.run(&format!("decode vault data -o out{options}"), 0);
        let is_right = image(&site.path("out")) == image(&site.path("data"));
        assert!(is_right, "wrong bytes");
        fs::remove_dir_all(site.path("out")).unwrap();
    }

    /// Kills `line` over and over, each time from the same start. Right after a kill, `losses` more
    /// nodes can go. Running it again then makes all whole.
    fn step(&self, line: &str, losses: usize) {
        let (site, vault) = (&self.site, self.site.path("vault"));
        let start = image(&vault);
        let mut killer = Killer::new(site, line);
        while killer.wants_more() {
            println!("lrrc {line}, kill {}", killer.tries);
            restore(&start, &vault);
            killer.kill();
            let lost = self.lasting.iter().cycle().skip(killer.tries as usize);
            let options = lost.take(losses).map(|node| format!(" --without {node}"));
            self.assert_reads(&String::from_iter(options));
            site.run(line, 0);
            site.run("repair vault --quick", 0);
            let health = site.json("verify vault", 0);
            assert!(health["bearable_losses"].as_u64() >= Some(2), "{health:#}");
            assert_eq!(health["leftover_files"], 0, "{health:#}");
            assert_eq!(health["unconverted_bytes"], 0, "{health:#}");
            assert_eq!(health["notes"], serde_json::json!([]));
            self.assert_reads("");
        }
    }

    fn assert_has_nodes(&self, numbers: &[usize]) {
        let nodes = self.site.store().nodes().unwrap().into_iter();
        let found = Vec::from_iter(nodes.map(|status| status.node.number()));
        assert_eq!(found, numbers);
    }
}

#[test]
fn a_pool_killed_at_any_moment_of_its_life_loses_nothing_and_goes_on() {
    let life = Life::begin("rs:4+2", 7, &[1, 4, 6, 3, 7]);
    life.step("node add vault vault/node-8 vault/node-9 --capacity 16M", 2);
    life.step("rebalance vault", 2);
    // The small nodes have it cut into several extents.
    fs::write(life.site.path("long"), bytes(1, 2_500_000)).unwrap();
    life.step("encode vault long", 2);
    life.step("config vault --max-away 1", 2);
    life.step("convert vault --layout msr:4+2", 2);
    life.step("node remove vault --node 2", 2);
    life.site.lose([5]);
    life.step("node remove vault --node 5", 1);
    life.assert_has_nodes(&[1, 3, 4, 6, 7, 8, 9]);
    life.site.assert_reads("long", &bytes(1, 2_500_000));
}

#[test]
fn a_store_with_spares_killed_at_any_moment_of_its_life_loses_nothing_and_goes_on() {
    let life = Life::begin("mbr", 6, &[1, 4, 6, 3]);
    life.step("node add vault vault/node-7 vault/node-8", 2);
    life.step("node remove vault --node 2", 2);
    life.site.lose([5]);
    life.step("node remove vault --node 5", 1);
    life.step("convert vault --layout exact", 2);
    life.assert_has_nodes(&[1, 3, 4, 6, 7, 8]);
}
