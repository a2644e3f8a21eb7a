// SPDX-License-Identifier: GPL-2.0
//
// A HIDL service and its client on libgbinder, over /dev/hwbinder. The service sends back what it
// gets, so each kind of value crosses the driver in a call and in a reply.
//
//     hidl serve | find | string | vector | strings | fds | no-fds | nap

#include <gbinder.h>
#include <linux/android/binder.h>
#include <stdint.h>
#include <sys/ioctl.h>
#include <unistd.h>

#define DEVICE "/dev/hwbinder"
#define MANAGER "android.hidl.manager@1.0::IServiceManager"
#define ECHO "lab.echo@1.0::IEcho"

enum { STRING = GBINDER_FIRST_CALL_TRANSACTION, VECTOR, STRINGS, FDS, NAP };

// A hidl_handle is a buffer that points at a buffer that ends in an fd array.
static void write_fds(GBinderWriter *writer, const GBinderFds *fds)
{
	GBinderHidlHandle *handle = gbinder_writer_new0(writer, GBinderHidlHandle);
	GBinderParent parent = { .offset = GBINDER_HIDL_HANDLE_VALUE_OFFSET };

	handle->data.fds = fds;
	parent.index = gbinder_writer_append_buffer_object(writer, handle, sizeof(*handle));
	gbinder_writer_append_fds(writer, fds, &parent);
}

static const GBinderFds *read_fds(GBinderReader *reader)
{
	const GBinderHidlHandle *handle = gbinder_reader_read_hidl_struct(reader, GBinderHidlHandle);

	g_assert_nonnull(handle);
	return handle->data.fds;
}

static GBinderFds *new_fds(GBinderWriter *writer, guint count, const int *from)
{
	GBinderFds *fds = gbinder_writer_malloc0(writer, sizeof(*fds) + count * sizeof(int));

	*fds = (GBinderFds){ .version = GBINDER_HIDL_FDS_VERSION, .num_fds = count };
	for (guint i = 0; i < count; i++)
		((int *)(fds + 1))[i] = dup(from[i]);
	return fds;
}

static GBinderLocalReply *echo(GBinderLocalObject *self, GBinderRemoteRequest *request, guint code,
			       guint flags G_GNUC_UNUSED, int *status, void *data G_GNUC_UNUSED)
{
	GBinderLocalReply *reply = gbinder_local_object_new_reply(self);
	GBinderReader reader;
	GBinderWriter writer;

	gbinder_remote_request_init_reader(request, &reader);
	gbinder_local_reply_init_writer(reply, &writer);
	gbinder_writer_append_int32(&writer, GBINDER_STATUS_OK);
	if (code == STRING) {
		gbinder_writer_append_hidl_string_copy(&writer, gbinder_reader_read_hidl_string_c(&reader));
	} else if (code == VECTOR) {
		gsize count, size;
		const void *items = gbinder_reader_read_hidl_vec(&reader, &count, &size);

		gbinder_writer_append_hidl_vec(&writer, items, count, size);
	} else if (code == STRINGS) {
		char **strings = gbinder_reader_read_hidl_string_vec(&reader);

		gbinder_writer_add_cleanup(&writer, (GDestroyNotify)g_strfreev, strings);
		gbinder_writer_append_hidl_string_vec(&writer, (const char **)strings, -1);
	} else if (code == NAP) {
		g_usleep(2 * G_USEC_PER_SEC);
	} else {
		const GBinderFds *fds = read_fds(&reader);

		write_fds(&writer, new_fds(&writer, fds->num_fds, (const int *)(fds + 1)));
	}
	*status = GBINDER_STATUS_OK;
	return reply;
}

// Debian has no hwservicemanager. This one answers every request as a `get` of the echo service.
static GBinderLocalReply *get(GBinderLocalObject *self, GBinderRemoteRequest *request G_GNUC_UNUSED,
			      guint code G_GNUC_UNUSED, guint flags G_GNUC_UNUSED, int *status, void *service)
{
	GBinderLocalReply *reply = gbinder_local_object_new_reply(self);

	*status = GBINDER_STATUS_OK;
	gbinder_local_reply_append_int32(reply, GBINDER_STATUS_OK);
	return gbinder_local_reply_append_local_object(reply, service);
}

// libgbinder keeps its descriptor to itself.
static int device_fd(void)
{
	for (int fd = 0; fd < 64; fd++) {
		struct binder_version version;

		if (ioctl(fd, BINDER_VERSION, &version) == 0)
			return fd;
	}
	g_error("libgbinder has not opened " DEVICE);
}

static void serve(GBinderServiceManager *manager)
{
	GBinderLocalObject *service = gbinder_servicemanager_new_local_object(manager, ECHO, echo, NULL);
	struct flat_binder_object context = {
		.binder = (uintptr_t)gbinder_servicemanager_new_local_object(manager, MANAGER, get, service),
	};

	g_assert_cmpint(ioctl(device_fd(), BINDER_SET_CONTEXT_MGR_EXT, &context), ==, 0);
	g_main_loop_run(g_main_loop_new(NULL, FALSE));
}

struct call {
	GBinderClient *client;
	GBinderLocalRequest *request;
	GBinderWriter writer;
	GBinderReader reader;
};

static void transact(struct call *call, guint code)
{
	int status;
	GBinderRemoteReply *reply = gbinder_client_transact_sync_reply(call->client, code, call->request, &status);

	g_assert_cmpint(status, ==, GBINDER_STATUS_OK);
	gbinder_remote_reply_init_reader(reply, &call->reader);
	g_assert_true(gbinder_reader_read_int32(&call->reader, &status) && status == GBINDER_STATUS_OK);
}

static void exchange_string(struct call *call)
{
	gbinder_writer_append_hidl_string(&call->writer, "hello, hwbinder");
	transact(call, STRING);
	g_assert_cmpstr(gbinder_reader_read_hidl_string_c(&call->reader), ==, "hello, hwbinder");
}

static void exchange_vector(struct call *call)
{
	guint32 sent[3000];
	const guint32 *got;
	gsize count;

	for (guint i = 0; i < G_N_ELEMENTS(sent); i++)
		sent[i] = i * i;
	gbinder_writer_append_hidl_vec(&call->writer, sent, G_N_ELEMENTS(sent), sizeof(*sent));
	transact(call, VECTOR);
	got = gbinder_reader_read_hidl_type_vec(&call->reader, guint32, &count);
	g_assert_cmpmem(got, count * sizeof(*got), sent, sizeof(sent));
}

static void exchange_strings(struct call *call)
{
	const char *sent[] = { "one", "", "three", NULL };

	gbinder_writer_append_hidl_string_vec(&call->writer, sent, -1);
	transact(call, STRINGS);
	g_assert_cmpstrv(gbinder_reader_read_hidl_string_vec(&call->reader), sent);
}

static const GBinderFds *exchange_fds(struct call *call, guint count, const int *sent)
{
	const GBinderFds *got;

	write_fds(&call->writer, new_fds(&call->writer, count, sent));
	transact(call, FDS);
	got = read_fds(&call->reader);
	g_assert_cmpuint(got->num_fds, ==, count);
	return got;
}

static void exchange_pipe(struct call *call)
{
	const GBinderFds *got;
	int ends[2];
	char bytes[2];

	g_assert_cmpint(pipe(ends), ==, 0);
	got = exchange_fds(call, 2, ends);
	g_assert_cmpint(write(gbinder_fds_get_fd(got, 1), "a", 1), ==, 1);
	g_assert_cmpint(read(ends[0], &bytes[0], 1), ==, 1);
	g_assert_cmpint(write(ends[1], "b", 1), ==, 1);
	g_assert_cmpint(read(gbinder_fds_get_fd(got, 0), &bytes[1], 1), ==, 1);
	g_assert_cmpmem(bytes, 2, "ab", 2);
}

int main(int argc, char **argv)
{
	GBinderServiceManager *manager = gbinder_servicemanager_new2(DEVICE, "hidl", "hidl");
	GBinderRemoteObject *service;
	struct call call;

	g_assert_cmpint(argc, ==, 2);
	g_assert_nonnull(manager);
	if (g_str_equal(argv[1], "serve"))
		serve(manager);

	service = gbinder_servicemanager_get_service_sync(manager, ECHO "/default", NULL);
	if (g_str_equal(argv[1], "find"))
		return !service;
	g_assert_nonnull(service);
	call.client = gbinder_client_new(service, ECHO);
	call.request = gbinder_client_new_request(call.client);
	gbinder_local_request_init_writer(call.request, &call.writer);

	if (g_str_equal(argv[1], "string"))
		exchange_string(&call);
	else if (g_str_equal(argv[1], "vector"))
		exchange_vector(&call);
	else if (g_str_equal(argv[1], "strings"))
		exchange_strings(&call);
	else if (g_str_equal(argv[1], "fds"))
		exchange_pipe(&call);
	else if (g_str_equal(argv[1], "no-fds"))
		exchange_fds(&call, 0, NULL);
	else if (g_str_equal(argv[1], "nap"))
		transact(&call, NAP);
	else
		g_error("no such exchange: %s", argv[1]);
	return 0;
}
