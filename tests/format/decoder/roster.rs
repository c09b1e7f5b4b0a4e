//! "The roster".

use std::collections::BTreeMap;

use super::fields::Fields;
use super::layout::Layout;

#[derive(Clone, Debug, PartialEq)]
pub struct Roster {
    pub first_layout: String,
    pub layout: String,
    pub w: usize,
    pub keep_seconds: u64,
    /// By their numbers.
    pub nodes: BTreeMap<u64, Enrolment>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Enrolment {
    pub token: u64,
    pub tenure: u64,
    pub zone: String,
    pub capacity: u64,
}

impl Roster {
    pub fn parse(fields: &mut Fields<'_>) -> Option<Self> {
        let _epoch = fields.number().filter(|&epoch| epoch >= 1)?;
        let _is_pool = fields.number().filter(|&flag| flag <= 1)?;
        let first_layout = fields.text().filter(|text| Layout::parse(text).is_some())?;
        let layout = fields.text()?;
        let w = fields.size()?;
        let keep_seconds = fields.number()?;
        let highest = fields.number()?;
        let nodes = fields.list(|node| {
            let number = node.number().filter(|&number| number <= highest)?;
            let enrolment = Enrolment {
                token: node.word()?,
                tenure: node.number().filter(|&tenure| tenure <= 2)?,
                zone: node.text()?,
                capacity: node.number()?,
            };
            Some((number, enrolment))
        })?;
        let homes = fields.list(Fields::number)?;
        let _former = fields.list(|rule| Some((rule.number()?, rule.list(Fields::number)?)))?;
        let has_homes = layout.starts_with("mbr") || layout.starts_with("regen");
        let expected = if has_homes {
            Layout::parse(&layout)?.n
        } else {
            0
        };
        (homes.len() == expected && nodes.is_sorted_by(|a, b| a.0 < b.0)).then(|| Self {
            first_layout,
            layout,
            w,
            keep_seconds,
            nodes: nodes.into_iter().collect(),
        })
    }
}
