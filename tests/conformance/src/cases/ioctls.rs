// SPDX-License-Identifier: GPL-2.0

//! The small ioctls, and the context manager.

use crate::support::*;

tests!(
    fn version_is_8() {
        assert_eq!(process().version(), Ok(8));
    }

    fn unknown_and_obsolete_requests_are_invalid() {
        let process = process();
        let wrong_size = BINDER_VERSION + (4 << 16);
        for request in [0, 0xdead_beef, wrong_size, BINDER_SET_IDLE_PRIORITY, BINDER_CTL_ADD] {
            assert_eq!(process.ioctl(request, [0u8; 264]), Err(Errno(EINVAL)), "{request:#x}");
        }
    }

    fn each_request_has_its_error_for_a_bad_pointer() {
        let process = process();
        for (request, result) in [
            (BINDER_WRITE_READ, Err(EFAULT)),
            (BINDER_VERSION, Err(EINVAL)),
            (BINDER_SET_MAX_THREADS, Err(EINVAL)),
            (BINDER_SET_CONTEXT_MGR_EXT, Err(EINVAL)),
            (BINDER_GET_NODE_DEBUG_INFO, Err(EFAULT)),
            (BINDER_GET_NODE_INFO_FOR_REF, Err(EFAULT)),
            (BINDER_FREEZE, Err(EFAULT)),
            (BINDER_GET_FROZEN_INFO, Err(EFAULT)),
            (BINDER_ENABLE_ONEWAY_SPAM_DETECTION, Err(EFAULT)),
            (BINDER_GET_EXTENDED_ERROR, Err(EFAULT)),
            (BINDER_SET_CONTEXT_MGR, Ok(())),
            (BINDER_THREAD_EXIT, Ok(())),
        ] {
            assert_eq!(
                process.raw_ioctl(request, BAD_ADDRESS),
                result.map_err(Errno),
                "{request:#x}"
            );
        }
    }

    fn each_device_in_dev_is_its_own_context() {
        let contexts = ["/dev/binder", "/dev/hwbinder", "/dev/vndbinder"].map(Context::at);
        let managers = contexts.each_ref().map(|context| make_manager(context.process(), 0));
        for (context, manager) in contexts.iter().zip(&managers) {
            round_trip(&context.process(), 0, manager);
        }
    }

    fn a_plain_manager_is_node_zero_and_takes_no_fds() {
        let (server, client) = (process(), process());
        server.set_context_manager().unwrap();
        let call = deliver(&client, &server, Message::new());
        assert_eq!((call.target, call.cookie), (0, 0));
        client.fails(Call(0, &Message::new().object(Object::Fd(1))), EPERM);
    }

    fn there_is_one_manager() {
        let (manager, other) = pair();
        assert_eq!(manager.set_context_manager(), Err(Errno(EBUSY)));
        assert_eq!(other.set_context_manager(), Err(Errno(EBUSY)));
        assert_eq!(other.set_context_manager_ext(NODE, 0), Err(Errno(EBUSY)));
    }

    fn without_a_manager_handle_0_is_dead() {
        let client = process();
        client.finds_dead(Call(0, &Message::new()), EINVAL);
        client.finds_dead(Call(0, &Message::oneway()), EINVAL);
    }

    fn handle_0_reaches_the_next_manager() {
        let (first, client) = pair();
        client.write(&[Acquire(0)]);
        first.kill();
        round_trip(&client, 0, &manager());
    }

    fn the_next_manager_must_have_the_same_euid() {
        let (first, other) = pair();
        set_euid(&other, 1000);
        first.kill();
        wait_until(|| other.set_context_manager() != Err(Errno(EBUSY)));
        assert_eq!(other.set_context_manager(), Err(Errno(EPERM)));
        set_euid(&other, 0);
        assert_eq!(other.set_context_manager(), Ok(()));
    }

    /// Invariant 33: The manager holds no handle to itself, and a same-process call fails cleanly.
    fn the_manager_cannot_hold_or_call_itself() {
        let (manager, client) = pair();
        manager.rejects(IncRefs(0));
        manager.rejects(Acquire(0));
        manager.fails(Call(0, &Message::new()), EINVAL);
        let second_open = manager.using(manager.open(context().path(), libc::O_NONBLOCK).unwrap());
        second_open.fails(Call(0, &Message::oneway()), EINVAL);
        round_trip(&client, 0, &manager);
    }

    fn an_extended_error_is_read_once_by_its_own_thread() {
        let no_error = Ok(ExtendedError { id: 0, command: BR_OK, param: 0 });
        let client = process();
        assert_eq!(client.extended_error(), no_error);
        assert_eq!(client.transact(&[Call(7, &Message::new())]), [FailedReply]);
        assert_eq!(client.thread().extended_error(), no_error);
        client.last_error_is(BR_FAILED_REPLY, EINVAL);
        assert_eq!(client.extended_error(), no_error);
    }

    fn each_call_replaces_the_extended_error_and_has_its_own_id() {
        let (_server, client) = pair();
        let fail = || assert_eq!(client.transact(&[Call(7, &Message::new())]), [FailedReply]);
        fail();
        let failed = client.extended_error().unwrap();
        fail();
        client.post(0, &Message::oneway());
        let sent = client.extended_error().unwrap();
        assert_eq!((sent.command, sent.param), (BR_OK, 0));
        assert!(failed.id != 0 && sent.id != 0 && failed.id != sent.id, "{failed:?} {sent:?}");
    }

    fn node_debug_info_walks_nodes_by_pointer() {
        let (holder, owner) = pair();
        let (strong, weak) = (node(2), node(1));
        publish(&owner, strong, 0, &holder);
        let message = Message::oneway().object(Object::WeakBinder(weak, 0));
        assert_eq!(owner.transact(&[Call(0, &message)]), [FirstWeak(weak), Complete]);
        let info = |Node { ptr, cookie }, has_strong_ref| NodeDebugInfo {
            ptr,
            cookie,
            has_strong_ref,
            has_weak_ref: 1,
        };
        assert_eq!(owner.node_debug_info(0), Ok(info(weak, 0)));
        assert_eq!(owner.node_debug_info(weak.ptr), Ok(info(strong, 1)));
        assert_eq!(owner.node_debug_info(strong.ptr), Ok(NodeDebugInfo::default()));
    }

    fn node_info_counts_holders_and_calls_in_progress() {
        let (manager, owner) = holder_and_owner();
        let counts =
            || manager.node_info_for_ref(1).map(|info| (info.strong_count, info.weak_count));
        manager.write(&[Acquire(1), IncRefs(1)]);
        assert_eq!(counts(), Ok((1, 0)));
        let client = process();
        let handle = look_up(&client, &manager, 1);
        assert_eq!(counts(), Ok((2, 0)));
        client.post(handle, &Message::oneway());
        assert_eq!(counts(), Ok((3, 0)));
        owner.free(&owner.receive());
        client.write(&[Release(handle)]);
        assert_eq!(counts(), Ok((1, 0)));
    }

    fn node_info_is_for_the_manager_and_its_strong_handles() {
        let (manager, owner) = holder_and_owner();
        assert_eq!(owner.node_info_for_ref(0), Err(Errno(EPERM)));
        assert_eq!(manager.node_info_for_ref(2), Err(Errno(EINVAL)));
        for field in 1..6 {
            let mut request = [1u32, 0, 0, 0, 0, 0];
            request[field] = 1;
            assert_eq!(manager.ioctl(BINDER_GET_NODE_INFO_FOR_REF, request), Err(Errno(EINVAL)));
        }
        manager.write(&[IncRefs(1), Release(1)]);
        assert_eq!(manager.node_info_for_ref(1), Err(Errno(EINVAL)));
    }
);
