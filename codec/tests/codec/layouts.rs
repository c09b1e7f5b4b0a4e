//! Which layouts exist, how they are written, and what they say of themselves.

use lrrc_code::{Check, Code};
use lrrc_code::{Layout, NodeId};

use crate::support::*;

#[test]
fn layouts_have_their_known_sizes() {
    for (text, family, m, space, terms) in [
        ("exact", 3, 4, "3.00", None),
        ("mbr:6,3,2,1", 3, 4, "3.00", None),
        ("mbr:4,3,2,0", 2, 4, "2.00", Some(15)),
        ("mbr:6,3,3,1", 2, 6, "3.00", Some(324)),
        ("mbr:6,4,3,1", 2, 7, "2.57", Some(384)),
        ("mbr:6,5,4,0", 2, 12, "2.00", Some(1083)),
        ("mbr:8,4,3,3", 2, 6, "4.00", Some(1404)),
        ("mbr:8,5,5,1", 2, 16, "2.50", None),
        ("mbr:7,4,3,1", 3, 7, "3.00", None),
        ("mbr:12,8,9,1", 2, 46, "2.35", None),
        ("exact:12,9,5,1", 6, 25, "2.40", None),
        ("rs:4+2", 1, 4, "1.50", None),
    ] {
        let layout = layout(text);
        assert_eq!(
            (layout.family_size(), layout.file_packets()),
            (family, m),
            "{text}"
        );
        assert_eq!(format!("{:.2}", layout.overhead()), space, "{text}");
        assert_eq!(layout.invariant_terms(), terms, "{text}");
    }
    let checks = ["exact", "rs:4+2", "mbr", "mbr:7,4,3,1"].map(|text| layout(text).check());
    assert_eq!(
        checks,
        [
            Check::ExactRepair,
            Check::ExactRepair,
            Check::Invariant,
            Check::AnyK
        ]
    );
}

#[test]
fn exactly_the_layouts_within_the_rules_are_accepted() {
    let mbr = accepted("mbr", 14);
    assert_eq!(
        mbr.iter()
            .filter(|layout| (3..=10).contains(&layout.n()))
            .count(),
        1154
    );
    assert_eq!(mbr.len(), 2431);
    assert_eq!(accepted("exact", 18).len(), 36);
    assert_eq!(accepted_msr().len(), 57);
    // For each n, d and k there are k values of a.
    let regen: usize = (1..14).map(|d| (14 - d) * d * (d + 1) / 2).sum();
    assert_eq!(accepted("regen", 15).len(), regen);
}

#[test]
fn the_file_size_is_the_least_over_all_orders_of_the_nodes() {
    for layout in [accepted("mbr", 12), accepted("exact", 12)].concat() {
        let mask = |node| {
            layout
                .possible_helpers(node)
                .iter()
                .map(|x| 1 << x.index())
                .sum()
        };
        let helpers: Vec<usize> = layout.nodes().map(mask).collect();
        // The least sum of b over the orders of each set, from the sets with one node less.
        let mut least = vec![0; 1 << layout.n()];
        let mut file = usize::MAX;
        for set in (1..least.len()).filter(|set| set.count_ones() as usize <= layout.k()) {
            let with_last = |last: usize| {
                let z = (set & helpers[last]).count_ones() as usize;
                least[set ^ 1 << last] + layout.d().saturating_sub(z)
            };
            least[set] = (0..layout.n())
                .filter(|i| set >> i & 1 == 1)
                .map(with_last)
                .min()
                .unwrap();
            if set.count_ones() as usize == layout.k() {
                file = file.min(least[set]);
            }
        }
        assert_eq!(layout.file_packets(), file, "{layout}");
    }
}

#[test]
fn an_incomplete_family_is_helped_by_the_first_nodes() {
    let layout = layout("mbr:7,4,3,1");
    assert_eq!(
        layout.families(),
        [nodes(&[1, 2, 3]), nodes(&[4, 5, 6]), nodes(&[7])]
    );
    assert_eq!(layout.possible_helpers(node(2)), nodes(&[4, 5, 6, 7]));
    assert_eq!(layout.possible_helpers(node(4)), nodes(&[1, 2, 3, 7]));
    assert_eq!(layout.possible_helpers(node(7)), nodes(&[1, 2, 3, 4]));
    assert_eq!(layout.possible_helpers(node(8)), []);
}

#[test]
fn case_spaces_and_brackets_do_not_matter() {
    for (text, canonical) in [
        ("exact", "exact:6,3,2,1"),
        (" EXACT : (8, 5, 3, 1) ", "exact:8,5,3,1"),
        ("Mbr", "mbr:6,4,3,1"),
        ("mbr[7,4,3,1]", "mbr:7,4,3,1"),
        ("mbr 7,4,3,1", "mbr:7,4,3,1"),
        ("RS:(10 + 4)", "rs:10+4"),
        ("rs:255+1", "rs:255+1"),
        ("MSR (10 + 4)", "msr:10+4"),
        ("Regen: [9, 6, 7, 4]", "regen:9,6,7,4"),
    ] {
        assert_eq!(layout(text).to_string(), canonical);
        assert_eq!(layout(canonical), layout(text));
    }
    assert_eq!(Layout::default(), layout("exact"));
    for suggestion in Layout::suggestions() {
        assert_eq!(layout(&suggestion.to_string()), suggestion);
    }
}

#[test]
fn a_refusal_gives_the_rule_and_a_nearby_layout() {
    for (text, rule, nearby) in [
        (
            "exact:6,4,2,1",
            "k = 2d - 1, which is 3, not 4",
            "exact:6,3,2,1",
        ),
        ("exact:8,5,3,2", "n must be 10, not 8", "exact:8,5,3,1"),
        (
            "exact:18,13,7,2",
            "at most 16 nodes, not 18",
            "exact:16,13,7,1",
        ),
        ("mbr:24,16,18,2", "2 to 12 nodes, not 24", "mbr:12,8,9,1"),
        (
            "mbr:6,6,3,1",
            "k must be from 1 to n - 1, which is 5, not 6",
            "mbr:6,5,3,1",
        ),
        (
            "mbr:6,4,3,3",
            "d + r must be at most n - 1, which is 5, not 6",
            "mbr:6,4,3,2",
        ),
        ("mbr:6,4,0,1", "d is 0", "mbr:6,4,1,1"),
        ("mbr:6,4,3", "four numbers", "mbr:6,4,3,1"),
        ("mbr:1 2,8,9,1", "four numbers", "mbr:6,4,3,1"),
        (
            "mbr:99999999999999999999,1,1,1",
            "under a million",
            "mbr:6,4,3,1",
        ),
        ("rs:4+0", "one parity node", "rs:4+1"),
        ("rs:400+112", "at most 256 nodes, not 512", "rs:200+56"),
        ("rs:10,4", "k+m", "rs:10+4"),
        ("msr:4+1", "2 to 5 parity nodes, not 1", "msr:4+2"),
        ("msr:10+6", "2 to 5 parity nodes, not 6", "msr:10+5"),
        ("msr:1+3", "at least 2 data nodes, not 1", "msr:2+3"),
        ("msr:20+4", "at most 20 nodes, not 24", "msr:16+4"),
        ("msr:11+5", "at most 256, not 275", "msr:10+5"),
        ("msr:10,4", "k+m", "msr:10+4"),
        ("msr", "k+m", "msr:4+2"),
        (
            "regen:28,20,26,8",
            "2 to 14 nodes, not 28",
            "regen:14,10,13,4",
        ),
        ("regen:9,9,8,4", "which is 8, not 9", "regen:9,8,8,4"),
        (
            "regen:9,6,5,4",
            "d must be from k to n - 1, which is 6 to 8, not 5",
            "regen:9,6,6,4",
        ),
        (
            "regen:9,6,8,2",
            "a must be from d - k + 1 to d, which is 3 to 8, not 2",
            "regen:9,6,8,3",
        ),
        ("regen:9,6,8,9", "which is 3 to 8, not 9", "regen:9,6,8,8"),
        ("regen:10+4", "four numbers", "regen:14,10,13,4"),
        ("10+4", "a layout is", "rs:10+4"),
        ("7,4,3,1", "a layout is", "mbr:7,4,3,1"),
        ("", "a layout is", "exact:6,3,2,1"),
        ("räid", "a layout is", "exact:6,3,2,1"),
    ] {
        let error = text.parse::<Layout>().unwrap_err();
        assert!(error.rule().contains(rule), "{error}");
        assert_eq!(error.nearby().to_string(), nearby, "{error}");
        assert!(
            error
                .to_string()
                .ends_with(&format!("{}; try {nearby}", error.rule()))
        );
    }
}

#[test]
fn every_nearby_layout_is_itself_accepted() {
    let values = [0, 1, 2, 3, 5, 11, 12, 13, 16, 17, 255, 256, 257, 999_999];
    let mut random = Random::new(2);
    for _ in 0..5000 {
        let [n, k, d, r] = [(); 4].map(|()| values[random.below(values.len())]);
        for text in [
            format!("exact:{n},{k},{d},{r}"),
            format!("mbr:{n},{k},{d},{r}"),
            format!("rs:{k}+{r}"),
            format!("msr:{k}+{r}"),
            format!("regen:{n},{k},{d},{r}"),
            format!("regen:{k}+{r}"),
        ] {
            let near = text
                .parse::<Layout>()
                .unwrap_or_else(|error| error.nearby());
            assert_eq!(near.to_string().parse(), Ok(near), "{text}");
        }
    }
}

#[test]
fn a_write_reaches_a_majority_and_survives_one_more_loss() {
    for (text, away) in [
        ("exact", 1),
        ("exact:10,5,3,2", 2),
        ("exact:8,1,1,3", 3),
        ("mbr:6,1,1,4", 2),
        ("mbr:6,3,4,0", 1),
        ("mbr:6,5,4,0", 0),
        ("rs:10+4", 1),
        ("rs:4+1", 0),
        ("rs:1+1", 0),
        ("msr:10+4", 1),
        ("msr:2+2", 1),
        ("regen:14,10,13,4", 1),
        ("regen:14,10,11,4", 2),
        ("regen:6,5,5,2", 0),
    ] {
        assert_eq!(layout(text).max_away(), away, "{text}");
    }
}

#[test]
fn the_share_of_losses_survived_is_what_ranks_give() {
    let decoding = |code: &Code, losses| {
        let layout = code.layout();
        let sets = subsets(&Vec::from_iter(layout.nodes()), layout.n() - losses);
        let good = sets
            .iter()
            .filter(|set| rank_of(code, set) == layout.file_packets());
        good.count() as f64 / sets.len() as f64
    };
    for layout in [accepted("exact", 10), vec![layout("rs:4+2")]].concat() {
        for losses in 0..=layout.n() {
            assert_eq!(
                layout.share_survived(losses),
                decoding(&Code::new(layout), losses),
                "{layout}"
            );
        }
    }
    assert_eq!(layout("exact").share_survived(4), 0.4);
    assert_eq!(layout("exact:12,9,5,1").share_survived(4), 270.0 / 495.0);
    assert_eq!(layout("mbr").share_survived(3), 0.6);
    assert_eq!(layout("mbr").share_survived(99), 0.0);
    let mut random = Random::new(3);
    for mut code in ["mbr", "mbr:8,4,3,3", "mbr:7,4,3,1"].map(code) {
        for _ in 0..30 {
            code = aged(code, 1, &mut random);
            for losses in 0..=code.layout().n() {
                assert!(decoding(&code, losses) >= code.layout().share_survived(losses));
            }
        }
    }
}

#[test]
fn nodes_count_from_1_to_256() {
    assert_eq!([0, 257].map(NodeId::new), [None, None]);
    assert_eq!((node(1).index(), node(256).number()), (0, 256));
    assert_eq!(layout("rs:200+56").nodes().next_back(), Some(node(256)));
    assert_eq!(
        [0, 6, 7].map(|number| layout("exact").node(number)),
        [None, Some(node(6)), None]
    );
}

#[test]
fn layouts_serialize_as_text_and_nodes_as_numbers() {
    let value = (layout("rs:200+56"), node(256));
    let json = serde_json::to_string(&value).unwrap();
    assert_eq!(json, r#"["rs:200+56",256]"#);
    assert_eq!(
        serde_json::from_str::<(Layout, NodeId)>(&json).unwrap(),
        value
    );
    assert!(serde_json::from_str::<Layout>(r#""rs:4+0""#).is_err());
    assert!(serde_json::from_str::<NodeId>("0").is_err());
}
