// SPDX-License-Identifier: GPL-2.0
//
// demo STEP...: takes each step against the service, checks it and prints one line about it.

#include <binder/IPCThreadState.h>
#include <binder/IServiceManager.h>
#include <binder/Parcel.h>
#include <binder/ProcessState.h>
#include <sys/syscall.h>

#include <filesystem>
#include <fstream>
#include <future>
#include <map>
#include <set>

#include "demo.h"

using namespace android;

void fail(const char* what) {
    fprintf(stderr, "demo: %s\n", what);
    _exit(1);
}

namespace {

constexpr char kText[] = "hello, binder";
constexpr size_t kCrowd = 12;
constexpr size_t kQuickCalls = 250;
constexpr int kSlowMs = 800;
constexpr size_t kBulk = 300000;
constexpr size_t kSessions = 300;
constexpr size_t kTooLarge = 1056768;  // libbinder maps two pages less than 1 MiB

const sp<IBinder>& service() {
    static const sp<IBinder> found = defaultServiceManager()->checkService(kServiceName);
    expect(found != nullptr, "servicemanager does not know the service");
    return found;
}

// The data of a call starts with the name of the interface.
struct Request : Parcel {
    Request() { writeInterfaceToken(kInterface); }
    explicit Request(int32_t argument) : Request() { writeInt32(argument); }
    void padTo(size_t size) { writeInplace(size - dataSize()); }
};

std::unique_ptr<Parcel> transact(Code code, const Parcel& data = Request(), uint32_t flags = 0) {
    auto reply = std::make_unique<Parcel>();
    status_t status = service()->transact(code, data, reply.get(), flags);
    expect(status == OK, statusToString(status).c_str());
    return reply;
}

pid_t servicePid() {
    return transact(kIdentify)->readInt32();
}

long threadsOf(pid_t pid) {
    std::filesystem::directory_iterator threads("/proc/" + std::to_string(pid) + "/task");
    return std::distance(begin(threads), end(threads));
}

void findManager() {
    sp<IBinder> manager = ProcessState::self()->getContextObject(nullptr);
    expect(manager != nullptr && manager->pingBinder() == OK, "no context manager answers");
    puts("manager: Android's servicemanager is the context manager of /dev/binder");
}

void lookUp() {
    printf("lookup: servicemanager finds the service that process %d registered\n", servicePid());
}

void call() {
    Request data;
    data.writeCString(kText);
    auto reply = transact(kEcho, data);
    expect(strcmp(reply->readCString(), kText) == 0, "the text came back changed");
    expect(reply->readInt32() == getpid(), "the service saw the wrong pid");
    printf("call: \"%s\" comes back, and the service sees who sent it: pid %d", kText, getpid());
    if (getenv("DEMO_LABELS")) printf(", label %s", reply->readCString());
    puts("");
}

void callOneway() {
    transact(kIdentify, Request(), IBinder::FLAG_ONEWAY);
    puts("oneway: a call is sent that has no reply");
}

void callTooLarge() {
    Request data;
    Parcel reply;
    data.padTo(kTooLarge);
    expect(service()->transact(kEcho, data, &reply) == FAILED_TRANSACTION, "the call did not fail");
    printf("large: a call of %zu bytes fails\n", kTooLarge);
}

void passFd() {
    int ends[2];
    expect(pipe(ends) == 0, "no pipe");
    Request data;
    data.writeFileDescriptor(ends[1]);
    data.writeCString(kText);
    transact(kWriteTo, data);
    char text[sizeof kText] = {};
    expect(read(ends[0], text, strlen(kText)) > 0 && strcmp(text, kText) == 0, "wrong text in the pipe");
    printf("fd: the service writes \"%s\" to a pipe that the client passed\n", text);
}

void callBack() {
    struct Callback : BBinder {
        status_t onTransact(uint32_t, const Parcel&, Parcel* reply, uint32_t) override {
            return reply->writeInt32(gettid());
        }
    };
    Request data;
    data.writeStrongBinder(sp<Callback>::make());
    expect(transact(kCallBack, data)->readInt32() == gettid(), "another thread took the callback");
    puts("callback: the service calls back into the very thread that is waiting for it");
}

void crowd() {
    pid_t pid = servicePid();
    long before = threadsOf(pid);
    std::vector<std::future<pid_t>> calls(kCrowd);
    for (auto& call : calls) {
        call = std::async(std::launch::async, [] {
            return transact(kMeet, Request(kCrowd))->readInt32();
        });
    }
    std::set<pid_t> handlers;
    for (auto& call : calls) handlers.insert(call.get());
    expect(before < long{kCrowd} && handlers.size() == kCrowd, "the pool did not grow");
    printf("pool: the service grows from %ld threads to serve %zu calls at once\n", before, kCrowd);
}

void killService() {
    struct Mourner : IBinder::DeathRecipient {
        std::promise<void> notice;
        void binderDied(const wp<IBinder>&) override { notice.set_value(); }
    };
    auto mourner = sp<Mourner>::make();
    ProcessState::self()->startThreadPool();
    expect(service()->linkToDeath(mourner) == OK, "no death notice could be requested");
    expect(kill(servicePid(), SIGKILL) == 0, "the service could not be killed");
    mourner->notice.get_future().wait();
    expect(service()->pingBinder() == DEAD_OBJECT, "the dead service still answers");
    puts("death: the service is killed, and the client gets its death notice");
}

void callSlowly() {
    for (size_t call = 0; call < kQuickCalls; call++) {
        if (call % 100 == 99) transact(kLoadPhotos, Request(kSlowMs));
        transact(kIdentify);
    }
    printf("slow: process %d makes %zu quick calls, and two of %d ms\n", getpid(), kQuickCalls, kSlowMs);
}

// Keeps the call open in a thread of its own, if it fits.
void stallWithBulk() {
    std::thread([] {
        Request data;
        Parcel reply;
        data.padTo(kBulk);
        service()->transact(kStall, data, &reply);
    }).detach();
}

void leakSessions() {
    static std::vector<sp<IBinder>> sessions(kSessions);
    for (auto& session : sessions) session = transact(kOpenSession)->readStrongBinder();
}

// The child keeps the device open. libbinder would close it after a fork that it knew of.
void forkChild() {
    ProcessState::self();
    if (syscall(SYS_clone, SIGCHLD, 0, 0, 0, 0) != 0) return;
    for (;;) pause();
}

// Opens the device, and only then takes the SELinux label in DEMO_RELABEL.
void relabel() {
    ProcessState::self();
    std::ofstream label("/proc/self/attr/current");
    expect((label << (getenv("DEMO_RELABEL") ?: "") << std::flush).good(), "the label was refused");
}

const std::map<std::string, void (*)()> kSteps = {
        {"serve", [] { serve(true); }},
        {"serve-without-pool", [] { serve(false); }},
        {"manager", findManager},
        {"lookup", lookUp},
        {"call", call},
        {"oneway", callOneway},
        {"large", callTooLarge},
        {"fd", passFd},
        {"callback", callBack},
        {"pool", crowd},
        {"death", killService},
        {"stall", [] { transact(kStall); }},
        {"relabel", relabel},
        {"slow", callSlowly},
        // The rest are faults for binderctl to find. They print nothing.
        {"slow-oneway", [] { transact(kLoadPhotos, Request(kSlowMs), IBinder::FLAG_ONEWAY); }},
        {"slow-secret", [] { transact(kLoadPhotos, Request(kSlowMs), IBinder::FLAG_CLEAR_BUF); }},
        {"stall-oneway", [] { transact(kStall, Request(), IBinder::FLAG_ONEWAY); }},
        {"stall-secret", [] { transact(kStall, Request(), IBinder::FLAG_CLEAR_BUF); }},
        {"stall-bulk", stallWithBulk},
        {"log", [] { transact(kWriteLog); }},
        {"leak", leakSessions},
        {"fork", forkChild},
        {"freeze", [] { expect(IPCThreadState::freeze(servicePid(), true, 0) == OK, "not frozen"); }},
        {"pause", [] { pause(); }},
};

}  // namespace

int main(int argc, char** argv) {
    setlinebuf(stdout);
    expect(argc > 1, "name a step");
    for (int i = 1; i < argc; i++) {
        auto step = kSteps.find(argv[i]);
        expect(step != kSteps.end(), "no such step");
        step->second();
    }
    // libbinder's pool threads outlive static destructors.
    _exit(0);
}
