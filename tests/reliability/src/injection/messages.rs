// SPDX-License-Identifier: GPL-2.0

//! Sending and receiving. A message arrives whole or not at all, and a caller always hears which.

use super::*;
use crate::records::Failure;
use conformance::support::netlink::Listener;
use libc::ENOMEM;

const NODES: u64 = 4;
const CHILD: &[u8] = b"a child buffer";

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Call,
    Oneway,
    Reply,
}

#[derive(Clone, Copy, PartialEq)]
enum Side {
    Sender,
    Receiver,
}

/// A message, and the way that it is to go.
#[derive(Clone, Copy)]
struct Transfer {
    kind: Kind,
    failing: Side,
    data_size: usize,
    has_objects: bool,
    /// How many completions the sender has left unread.
    ballast: usize,
}

/// Every type of object, and enough nodes to make both sides' tables grow. `home` is the sender's
/// handle to a node of the receiver.
fn with_every_object(message: Message, home: u32, fd: i32) -> Message {
    let add_node = |message: Message, number| message.object(Object::Binder(node(10 + number), 0));
    let parent = [[0; 2], [fd; 2]];
    let message = message
        .buffer(parent.as_bytes(), None)
        .buffer(CHILD, Some(within(0, 0)))
        .object(Object::FdArray { count: 2, parent: within(0, 8) })
        .object(Object::Fd(fd))
        .object(Object::Handle(home))
        .object(Object::Handle(1))
        .object(Object::WeakHandle(1))
        .object(Object::WeakBinder(node(9), 0));
    (0..NODES).fold(message, add_node)
}

/// Also closes the one fd that is the receiver's to close.
fn check_every_object(receiver: &Thread, message: &TransactionData, file: &std::path::Path) {
    use Object::*;
    let objects = receiver.objects(message);
    let [_, _, FdArray { count: 2, .. }, Fd(fd), Binder(..), Handle(1), WeakHandle(1), ref new @ ..] =
        objects[..]
    else {
        panic!("{objects:?}");
    };
    assert!(matches!(new, [WeakHandle(3 | 2), .., Handle(_)]), "{new:?}");
    let ((_, parent), (child_address, child)) =
        (receiver.buffer(message, 0), receiver.buffer(message, 1));
    assert_eq!((&parent[..8], &child[..]), (child_address.as_bytes(), CHILD));
    let [first, second] = Pod::take(&mut &parent[8..]).unwrap();
    let files = files(receiver);
    assert_eq!([first, second, fd].map(|fd| &files[&fd]), [file; 3]);
    close(receiver, fd);
}

impl Transfer {
    fn of_every_object(kind: Kind, failing: Side) -> Self {
        Self { kind, failing, data_size: 9000, has_objects: true, ballast: 0 }
    }

    fn sweep(self, errors: &[i32]) {
        sweep_with_cast(errors, |fault, cast| self.attempt(fault, cast));
    }

    fn attempt(self, fault: &Fault, Cast { server, client, .. }: &Cast) -> Result {
        let (sender, receiver, home) = match self.kind {
            Kind::Reply => (server, client, 2),
            Kind::Call | Kind::Oneway => (client, server, 0),
        };
        if self.kind == Kind::Reply {
            client.call(0, &Message::new().flags(TF_ACCEPT_FDS).code(fault.nth));
            server.free(&server.receive());
        }
        sender.write(&vec![Call(1, &Message::oneway().code(BALLAST)); self.ballast]);

        // The code tells this attempt's record in `failures` from that of the last. A reply's
        // record has the code of its call.
        let message = of_size(self.data_size).code(fault.nth);
        if !self.has_objects {
            self.send(fault, sender, message);
            return self.receive(fault, sender, receiver, -1);
        }
        let [outlet, inlet] = pipe(sender);
        self.send(fault, sender, with_every_object(message, home, inlet));
        let result = self.receive(fault, sender, receiver, inlet);
        close(sender, inlet);
        assert!(is_at_eof(sender, outlet), "fault {} has leaked a file", fault.nth);
        close(sender, outlet);
        result
    }

    fn send(self, fault: &Fault, sender: &Thread, message: Message) {
        let message = message.flags(if self.kind == Kind::Oneway { TF_ONE_WAY } else { 0 });
        let command = if self.kind == Kind::Reply { Answer(&message) } else { Call(0, &message) };
        if self.failing == Side::Receiver {
            return sender.write(&[command]);
        }
        // Reading the extended error resets it, and a send gives it an id.
        sender.extended_error().unwrap();
        let result = fault.on(sender).exchange(&[command], 0).result;
        assert!(matches!(result, Ok(()) | Err(Errno(EFAULT))), "{result:?}");
        if sender.extended_error().unwrap().id == 0 {
            assert!(result.is_err(), "the command was ignored");
            sender.write(&[command]);
        }
    }

    fn receive(self, fault: &Fault, sender: &Thread, receiver: &Thread, fd: i32) -> Result {
        // The sender's nodes live only until it has read this.
        let mut sender_heard = unread_work(sender);
        let (mut heard, mut read) = (Vec::new(), Ok(()));
        if self.failing == Side::Receiver {
            let exchange = fault.on(receiver).exchange(&[], 1024);
            (heard, read) = (sift(receiver, exchange.returns), exchange.result);
        }
        heard.extend(unread_work(receiver));
        sender_heard.extend(unread_work(sender));

        if let [Transaction(message) | Reply(message)] = heard[..] {
            assert_eq!(sender_heard, []);
            self.accept(sender, receiver, &message, fd);
            return Ok(());
        }
        let (to_sender, to_receiver): (&[_], &[_]) = match (self.kind, self.failing) {
            (Kind::Oneway, Side::Receiver) => (&[], &[]),
            (Kind::Call | Kind::Oneway, _) => (&[FailedReply], &[]),
            // It is the caller's own ioctl that has failed.
            (Kind::Reply, _) if read.is_err() => (&[], &[]),
            (Kind::Reply, _) => (&[], &[FailedReply]),
        };
        assert_eq!((&sender_heard[..], &heard[..]), (to_sender, to_receiver), "{}", fault.nth);
        let failure = Failure::latest();
        assert_eq!(failure.number("code") as u32, fault.nth, "{failure:?}");
        Err(Errno(failure.number("errno")))
    }

    fn accept(self, sender: &Thread, receiver: &Thread, message: &TransactionData, fd: i32) {
        assert!(receiver.peek(message.buffer, self.data_size) == pattern(0, self.data_size));
        if self.has_objects {
            check_every_object(receiver, message, &files(sender)[&fd]);
        }
        receiver.free(message);
        if self.kind == Kind::Call {
            receiver.write(&[Answer(&Message::new())]);
            let [Reply(reply)] = unread_work(sender)[..] else { panic!("the call got no reply") };
            sender.free(&reply);
        }
    }
}

/// An object that cannot be read is a bad object.
const SEND_ERRORS: [i32; 3] = [ENOMEM, EFAULT, EINVAL];
const RECEIVE_ERRORS: [i32; 2] = [ENOMEM, EFAULT];

tests!(
    fn sending_a_call() {
        Transfer::of_every_object(Kind::Call, Side::Sender).sweep(&SEND_ERRORS);
    }

    fn sending_a_oneway_call() {
        Transfer::of_every_object(Kind::Oneway, Side::Sender).sweep(&SEND_ERRORS);
    }

    fn sending_a_reply() {
        Transfer::of_every_object(Kind::Reply, Side::Sender).sweep(&SEND_ERRORS);
    }

    fn receiving_each_kind() {
        for kind in [Kind::Call, Kind::Oneway, Kind::Reply] {
            Transfer::of_every_object(kind, Side::Receiver).sweep(&RECEIVE_ERRORS);
        }
    }

    /// With some amount of ballast, it is the send that outgrows the sender's inline room.
    fn sending_when_the_queues_must_grow() {
        for kind in [Kind::Call, Kind::Oneway, Kind::Reply] {
            let plain = Transfer::of_every_object(kind, Side::Sender);
            let plain = Transfer { data_size: 8, has_objects: false, ..plain };
            sweep_with_cast(&[ENOMEM, EFAULT], |fault, cast| {
                let attempt = |ballast| Transfer { ballast, ..plain }.attempt(fault, cast);
                let errors = (3..7).map(attempt).filter_map(Result::err);
                errors.min_by_key(|error| error.0 != ENOMEM).map_or(Ok(()), Err)
            });
        }
    }

    fn sending_a_security_context() {
        requires("/sys/fs/selinux", "SELinux");
        sweep_with_cast(&[ENOMEM, EFAULT], |fault, Cast { server, client, .. }| {
            let result = fault.on(server).exchange(&[Call(2, &Message::oneway())], 0).result;
            match (&unread_work(server)[..], &unread_work(client)[..]) {
                ([], [TransactionSecCtx(call, _)]) => client.free(call),
                ([], []) => assert!(result.is_err()),
                ([FailedReply], []) => return Err(Errno(-server.extended_error()?.param)),
                outcome => panic!("{outcome:?}"),
            }
            result
        });
    }

    fn reporting_a_refusal_over_netlink() {
        let _listener = Listener::join();
        sweep_with_cast(&[EFAULT], |fault, Cast { client, .. }| {
            let result = fault.on(client).exchange(&[Call(7, &Message::new())], 0).result;
            let heard = unread_work(client);
            assert!(heard == [FailedReply] || heard.is_empty() && result.is_err(), "{heard:?}");
            result
        });
    }
);
