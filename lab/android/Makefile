# SPDX-License-Identifier: GPL-2.0
#
# Builds libbinder.so, or one program on it, in the current folder. Driven by lab/android.sh.
#
#   SOURCE   the folder that `prepare` filled
#   LIBRARY  the folder where libbinder.so is built
#   OWN      a folder of C++ that is not Android's, for the target own-program

SHIM := /src/lab/android/shim
PCH := $(LIBRARY)/compat.pch
ANDROID_LIBS := /usr/lib/x86_64-linux-gnu/android

CXX := clang++
CXXFLAGS := -std=gnu++17 -O1 -fPIC -ftrivial-auto-var-init=zero \
	-DBINDER_WITH_KERNEL_IPC -DDO_NOT_CHECK_MANUAL_BINDER_INTERFACES -DVENDORSERVICEMANAGER \
	$(addprefix -isystem ,$(SHIM) $(addprefix $(SOURCE)/,binder/include binderdebug/include gen) \
		/usr/include/android)
WARNINGS := -w
LDLIBS := -L$(ANDROID_LIBS) -Wl,-rpath,$(ANDROID_LIBS) -lutils -lcutils -lbase -llog -lpthread
compile = $(CXX) $(CXXFLAGS) $(WARNINGS) -include-pch $(PCH)
link = $(compile) $(filter %.cpp,$^) -o $@ -Wl,--as-needed -L$(LIBRARY) -Wl,-rpath,$(LIBRARY) -lbinder $(LDLIBS)

LIBBINDER := Binder BpBinder Debug FdTrigger IInterface IResultReceiver Parcel ParcelFileDescriptor \
	RecordedTransaction RpcSession RpcServer RpcState Stability Status TextOutput Utils OS \
	RpcTransportRaw BufferedTextOutput IPCThreadState IServiceManager ProcessState Static \
	IPermissionController IShellCallback Errors
AIDL := ConnectionInfo IClientCallback IServiceCallback IServiceManager ServiceDebugInfo
OBJECTS := $(LIBBINDER:%=binder/%.o) $(AIDL:%=gen/android/os/%.o)

libbinder.so: $(OBJECTS)
	$(CXX) -shared -Wl,-z,defs $^ -o $@ $(LDLIBS)

$(OBJECTS): %.o: $(SOURCE)/%.cpp | $(PCH)
	@mkdir -p $(@D)
	$(compile) -c $< -o $@

# Checkouts share the cache, and each has its own time on the header.
$(PCH):
	$(CXX) $(CXXFLAGS) $(WARNINGS) -fpch-instantiate-templates -Xclang -fno-pch-timestamp \
		-x c++-header $(SHIM)/compat.h -o $@

servicemanager: $(addprefix $(SOURCE)/servicemanager/,main.cpp Access.cpp ServiceManager.cpp)
	$(link)

service: $(SOURCE)/service/service.cpp
	$(link)

dumpsys: CXXFLAGS += -isystem $(SOURCE)/serviceutils/include
dumpsys: $(addprefix $(SOURCE)/,dumpsys/main.cpp dumpsys/dumpsys.cpp serviceutils/PriorityDumper.cpp \
		binderdebug/BinderDebug.cpp)
	$(link)

libbinderdebug_test: $(addprefix $(SOURCE)/,binderdebug/BinderDebug.cpp \
		binderdebug/tests/binderdebug_test.cpp gen/android/binderdebug/test/IControl.cpp)
	$(link) -lgtest

%: $(SOURCE)/binder/tests/%.cpp
	$(link) -lgmock -lgtest

ifdef OWN
# A warning is an error only in this project's own programs.
own-program: WARNINGS := -Wall -Wextra $(if $(filter /src/lab/% /src/tests/%,$(OWN)),-Werror)
own-program: $(wildcard $(OWN)/*.cpp)
	$(link)
	mv $@ $(notdir $(OWN))
endif
