//! The ledger's stored form. `docs/format.md` has its lines.

use std::fmt::Write as _;

use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

use super::prefixes::PrefixDates;
use super::{Debt, Ledger, RingDates};
use crate::clock::Timestamp;
use crate::consensus::claim::{Claim, Machine};
use crate::consensus::debt::DebtId;
use crate::consensus::fence_record::{FenceRecord, Holder, Limits};
use crate::consensus::filled::{FilledMark, Incarnation, Receipt};
use crate::consensus::ring::{Layout, RingId};
use crate::node::ProcessId;

const MAX_RING_NODES: usize = 4096;
/// Stands in a layout where a node's name would. No name is escaped to this.
const WITNESS: &str = "%witness";
const ESCAPED: &AsciiSet = &CONTROLS.add(b' ').add(b'%').add(b'=');

impl Ledger {
    pub fn encode(&self) -> String {
        let escaped = |text: &str| utf8_percent_encode(text, ESCAPED).to_string();
        let mut out = String::new();
        for (id, debt) in &self.debts {
            let _ = writeln!(out, "debt {:016x} {} {}", id.0, debt.since.0, escaped(&debt.node));
        }
        for (name, FenceRecord { holder, limits }) in &self.fences {
            let Holder { serial, process: ProcessId(process), named_at: Timestamp(at) } = holder;
            let (name, all_below) = (escaped(name), limits.all_below);
            let _ = write!(out, "fence {process:016x} {serial} {at} {all_below} {name}");
            for (ring, below) in &limits.moves {
                let _ = write!(out, " {ring}={below}");
            }
            out.push('\n');
        }
        for ((name, ring), at) in &self.gains {
            let _ = writeln!(out, "gain {ring} {} {}", at.0, escaped(name));
        }
        for (id, at) in &self.paid {
            let _ = writeln!(out, "paid {:016x} {}", id.0, at.0);
        }
        for (name, at) in &self.last_paid {
            let _ = writeln!(out, "last-paid {:016x} {}", at.0, escaped(name));
        }
        for (id, RingDates { born, seen, retired, cleared }) in &self.rings {
            let _ = writeln!(out, "ring {id} {} {} {} {}", born.0, seen.0, retired.0, cleared.0);
        }
        for (name, at) in &self.names {
            let _ = writeln!(out, "name {:016x} {}", at.0, escaped(name));
        }
        for (name, Claim { serial, machine: Machine { process, socket } }) in &self.claims {
            let _ = writeln!(out, "claim {:016x} {serial} {socket} {}", process.0, escaped(name));
        }
        for (name, Receipt { serial, incarnation, cas, mark }) in &self.receipts {
            let (process, flushes, name) =
                (incarnation.process.0, incarnation.flushes, escaped(name));
            let _ = writeln!(out, "receipt {process:016x} {flushes} {serial} {cas} {name} {mark}");
        }
        if let Some((at, ring)) = self.home {
            let _ = writeln!(out, "home {ring} {}", at.0);
        }
        for (name, at) in &self.forgotten {
            let _ = writeln!(out, "forgotten {:016x} {}", at.0, escaped(name));
        }
        for (name, at) in &self.voided {
            let _ = writeln!(out, "void {:016x} {}", at.0, escaped(name));
        }
        for (prefix, PrefixDates { left, returned }) in &self.prefixes.0 {
            let _ = writeln!(out, "prefix {:016x} {} {}", left.0, returned.0, escaped(prefix));
        }
        for (id, layout) in &self.layouts {
            let _ = write!(out, "layout {id} {}", layout.copies);
            for (name, zone) in &layout.nodes {
                let zone = zone.as_ref().map(|zone| format!("={}", escaped(zone)));
                let _ = write!(out, " {}{}", escaped(name), zone.unwrap_or_default());
            }
            for name in &layout.witnesses {
                let _ = write!(out, " {WITNESS}={}", escaped(name));
            }
            out.push('\n');
        }
        out
    }

    /// Passes over lines that it does not understand, which a later release may have written.
    pub fn decode(stored: &[u8]) -> Self {
        let mut ledger = Self::default();
        for line in stored.split(|&byte| byte == b'\n').filter_map(|l| str::from_utf8(l).ok()) {
            ledger.decode_line(line);
        }
        ledger
    }

    fn decode_line(&mut self, line: &str) -> Option<()> {
        let plain = |text| Some(percent_decode_str(text).decode_utf8().ok()?.into_owned());
        let mut words = line.split(' ');
        let (kind, id) = (words.next()?, u64::from_str_radix(words.next()?, 16).ok()?);
        let mut number = || words.next()?.parse::<u64>().ok();
        let mut time = || number().map(Timestamp);
        match kind {
            "debt" => self.owe(DebtId(id), Debt { since: time()?, node: plain(words.next()?)? }),
            "paid" => self.pay(DebtId(id), time()?),
            "last-paid" => self.record_last_paid(&plain(words.next()?)?, Timestamp(id)),
            "name" => self.take_name(&plain(words.next()?)?, Timestamp(id)),
            "claim" => {
                let serial = number()?;
                let machine =
                    Machine { process: ProcessId(id), socket: words.next()?.parse().ok()? };
                self.record_claim(&plain(words.next()?)?, Claim { serial, machine });
            }
            "receipt" => {
                let incarnation = Incarnation { process: ProcessId(id), flushes: number()? };
                let (serial, cas, name) = (number()?, number()?, plain(words.next()?)?);
                let mark = FilledMark::read(words)?;
                self.record_receipt(&name, Receipt { serial, incarnation, cas, mark });
            }
            "fence" => {
                let (serial, named_at) = (number()?, Timestamp(number()?));
                let (all_below, name) = (number()?, plain(words.next()?)?);
                let moves = words.map(|word| {
                    let (ring, below) = word.split_once('=')?;
                    Some((RingId(u64::from_str_radix(ring, 16).ok()?), below.parse().ok()?))
                });
                let holder = Holder { serial, process: ProcessId(id), named_at };
                let limits = Limits { all_below, moves: moves.collect::<Option<_>>()? };
                self.record_fence(&name, &FenceRecord { holder, limits });
            }
            "gain" => {
                let at = time()?;
                self.record_gain(&plain(words.next()?)?, RingId(id), at);
            }
            "home" => self.record_home(RingId(id), time()?),
            "forgotten" => self.forget(&plain(words.next()?)?, Timestamp(id)),
            "void" => self.void(&plain(words.next()?)?, Timestamp(id)),
            "prefix" => {
                let dates = PrefixDates { left: Timestamp(id), returned: time()? };
                self.prefixes.record(&plain(words.next()?)?, dates);
            }
            "ring" => {
                let (born, seen, retired, cleared) = (time()?, time()?, time()?, time()?);
                self.date_ring(RingId(id), RingDates { born, seen, retired, cleared });
            }
            "layout" => {
                let copies = usize::try_from(number()?).ok()?;
                let mut layout = Layout { copies, ..Layout::default() };
                for word in words.take(MAX_RING_NODES) {
                    match word.split_once('=') {
                        Some((WITNESS, name)) => layout.witnesses.extend([plain(name)?]),
                        Some((name, zone)) => {
                            layout.nodes.extend([(plain(name)?, Some(plain(zone)?))])
                        }
                        None => layout.nodes.extend([(plain(word)?, None)]),
                    }
                }
                let sound = (1..=layout.nodes.len()).contains(&copies) && layout.id() == RingId(id);
                self.layouts.extend(sound.then_some((RingId(id), layout)));
            }
            _ => {}
        }
        Some(())
    }
}
