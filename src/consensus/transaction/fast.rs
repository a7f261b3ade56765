//! How a transaction goes through its [`FastRound`], and on from there.

use std::time::Duration;

use super::Transaction;
use super::decision::Decision;
use super::fast_round::{FastRound, Offer};
use super::fate::WriteId;
use super::guess::Guess;
use super::io::{Action, Env, UNKNOWN};
use super::own_offers::OwnOffers;
use super::phase::{Phase, Purpose};
use super::read_phase::Shortcut;
use crate::consensus::view::NodeId;
use crate::node::Answer;
use crate::protocol::Reply;

impl Transaction {
    /// If these answers decide its fast round, the replicas that have missed it. Once they have
    /// their debts, the client can be [answered early](Self::answer_early). An answer that has yet
    /// to come is given as lost.
    pub fn decided_without(&self, answers: &[Answer], env: &Env) -> Option<&[NodeId]> {
        let Phase::Fast(round) = &self.phase else { return None };
        let is_due = self.decisions.is_empty() && round.is_decided(&self.key, answers, env);
        is_due.then_some(&round.absent)
    }

    /// Takes the replies of a decided round. All that is left is to bring the replicas into line.
    pub fn answer_early(&mut self, env: &Env) -> Vec<Reply> {
        let Phase::Fast(round) = &mut self.phase else { return Vec::new() };
        let decision = Decision::own(Vec::new(), WriteId::of(&round.successor, true), env.elapsed);
        self.decisions.push(Decision { is_final: true, ..decision });
        round.absent.clear();
        std::mem::take(&mut round.replies)
    }

    pub fn is_in_fast_round(&self) -> bool {
        matches!(self.phase, Phase::Fast(_))
    }

    pub(super) fn after_fast_round(
        &mut self,
        mut round: FastRound,
        answers: &[Answer],
        env: &Env,
    ) -> Action {
        self.lessons.was_refused =
            round.offers(answers).any(|(_, answer)| matches!(answer, Answer::Refused(_)));
        let has_takers = round.takers(answers) > 0;
        let agreement = round.agreement(&self.key, answers, env);
        let is_answered = !self.decisions.is_empty();
        if !is_answered && (agreement.is_some() || round.may_count(answers, env)) {
            let is_provisional = round.offer != Offer::Successor;
            let is_stored = !is_provisional && matches!(answers, [Answer::Done(_)]);
            let write = WriteId { is_provisional, ..WriteId::of(&round.successor, is_stored) };
            let replies = std::mem::take(&mut round.replies);
            self.decisions.push(Decision::own(replies, write, Duration::ZERO));
        }
        self.owns_write = !self.decisions.is_empty();
        if has_takers && round.offer != Offer::Successor {
            let has_reserved = is_answered || agreement.is_some();
            self.own_offers = Some(Box::new(own_offers(&round, answers, has_reserved, env)));
        }
        let Some(agreement) = agreement else {
            self.lessons.was_contended = round.base.is_some();
            if has_takers {
                self.options.shortcut = Shortcut::None;
            }
            return self.begin_reading(env);
        };
        (self.guess, self.options.shortcut) = (Guess::None, Shortcut::None);
        self.lessons.was_reserved = true;
        if round.offer == Offer::Successor {
            self.last_commit = agreement.copy.version;
            let replies = self.decisions.take_replies().ok_or(UNKNOWN);
            return self.finish_agreed(agreement, replies, env);
        }
        let batch = agreement.writes(&agreement.replicas[..agreement.committed], env);
        self.send(Phase::AgreedCommit(Box::new(agreement), Purpose::Confirm), batch, env)
    }
}

/// `has_reserved` is whether the round has reserved the key, or was decided.
fn own_offers(round: &FastRound, answers: &[Answer], has_reserved: bool, env: &Env) -> OwnOffers {
    let taken = round.offers(answers).filter_map(|(node, answer)| match answer {
        Answer::Done(item) => Some((env.view[node].generation()?, item.cas)),
        _ => None,
    });
    let may_arrive = round.offers(answers).any(|(_, answer)| *answer == Answer::Lost);
    // Taken back, the offer of a new key could leave too few copies to tell that a rival has
    // chosen it on a replica that is away. Or it could leave a rival's half the winner.
    let must_stand = round.base.is_none()
        && round.may_count(answers, env)
        && (may_arrive || round.takers(answers) * 2 == env.view.layout().copies);
    OwnOffers {
        taken: taken.collect(),
        arbiter: round.offers(answers).next().and_then(|(node, _)| env.view[node].generation()),
        base: round.base.clone(),
        is_failed: !has_reserved && !must_stand,
        taken_back: 0,
        may_arrive,
    }
}
